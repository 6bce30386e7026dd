"""What a batch would take as its images, worked out before it runs."""

from dataclasses import dataclass, field

from napari_mmnn._batch.options import Options
from napari_mmnn._batch.plan.inputs import Checkpoint, find_sources
from napari_mmnn._batch.plan.jobs import Job, find_images
from napari_mmnn._batch.store.design import Described, Design
from napari_mmnn._errors import MmnnError
from napari_mmnn._experiment.proposals import propose_names


@dataclass(frozen=True)
class Preview:
    """`proposed` is a name pattern for files that seem to be parts of images, if none was given.

    The images and their fields are then those that this pattern would give.
    """

    images: list[Job] = field(default_factory=list)
    described: Described = field(default_factory=lambda: Described([], (), []))
    problems: list[str] = field(default_factory=list)
    proposed: str | None = None


def preview(source: str, options: Options, checkpoint: Checkpoint) -> Preview:
    """What does not fit is told in `problems`, and is not raised."""
    proposed = None
    try:
        if not (options.names or options.slices):
            paths = find_sources([source], checkpoint=checkpoint).paths
            proposed = propose_names([path for path in paths if path.is_file()])
        with_names = options.changed(names=options.names or proposed)
        images, notes = find_images([source], with_names, checkpoint=checkpoint)
    except MmnnError as error:
        return Preview(problems=[str(error)])

    problems = [image.problem for image in images if image.problem] + notes
    try:
        design = Design.of(options)
    except MmnnError as error:
        design = Design()
        problems.append(str(error))
    described = design.describe_as_far_as_possible([image.key for image in images])
    return Preview(images, described, described.warnings + problems, proposed)
