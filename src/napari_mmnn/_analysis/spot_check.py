"""Drawing a spot check's sample from a model's scores, in images of any size and number."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_mmnn._analysis.areas import Run, class_names
from napari_mmnn._areas import areas
from napari_mmnn._areas.regions import Regions, as_regions
from napari_mmnn._checks.checker import checked_seed
from napari_mmnn._checks.pixels.checker import SpotChecker
from napari_mmnn._checks.pixels.record import CheckRecord
from napari_mmnn._checks.pixels.sample import Sample, gathered, tile_sample
from napari_mmnn._checks.record import CheckedImage
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress, corner_of, map_on_cores, tiles, within
from napari_mmnn._image.view import Box, Image
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._notices import texts

_SURE = 1e6  # the score of a pixel that was corrected by hand


class Subject(NamedTuple):
    """An image to check. `regions` and `labels` are as for `find_areas`.

    Where `labels` differ from the prediction they count as surer than any score, but may still be
    asked about. `predictor` is the model's on this image, if the caller has one.
    """

    image: Image
    regions: object = None
    labels: object = None
    title: str = ""
    predictor: Predictor | None = None
    group: str = ""


class Sampled(NamedTuple):
    """One image's part in a spot check. `sample` is None if it has no pixel to ask about."""

    image: CheckedImage
    sample: Sample | None
    notes: list[str]


def start_check(
    spec: ModelSpec,
    subjects: Sequence[Subject],
    *,
    relative_to: areas.Reference = None,
    seed: int = 0,
    run: Run = map_on_cores,
    progress: Progress | None = None,
) -> SpotChecker:
    """Predicts every pixel once. `progress` counts the tiles of each image in turn."""
    sampled = (
        sample_image(spec, subject, number, seed, run, progress)
        for number, subject in enumerate(subjects)
    )
    return checker_of(spec, sampled, relative_to, seed)


def checker_of(
    spec: ModelSpec, sampled: Iterable[Sampled], relative_to: areas.Reference, seed: int
) -> SpotChecker:
    """From `sample_image` of image 0, 1 and so on, in that order."""
    names = class_names(spec)
    images = []
    notes: list[str] = []
    reference = areas.reference_classes(relative_to, names)
    seed = checked_seed(seed)

    def samples() -> Iterator[Sample | None]:
        for image, sample, image_notes in sampled:
            images.append(image)
            notes.extend(f"{image.title}: {note}" if image.title else note for note in image_notes)
            yield sample

    sample = gathered(samples(), np.random.default_rng(seed))
    if sample is None:
        raise MmnnError(" ".join(["There is no pixel to check.", *notes[:3]]))
    record = CheckRecord.of_sample(
        sample, seed=seed, names=names, reference=reference, images=images, notes=notes
    )
    return SpotChecker(record)


def sample_image(
    spec: ModelSpec,
    subject: Subject,
    number: int,
    seed: int,
    run: Run = map_on_cores,
    progress: Progress | None = None,
) -> Sampled:
    """The same whether the image is lazy or not, and wherever `run` does the work."""
    predictor = subject.predictor or Predictor(spec, subject.image)
    image = predictor.image
    regions = as_regions(subject.regions, image)
    labels = None if subject.labels is None else areas.as_labels(subject.labels, image)
    work = partial(_sample_tile, predictor, regions, labels, number, seed)
    tally: areas.Tally = Counter()

    def samples() -> Iterator[Sample | None]:
        for sample, missing in run(work, tiles(image.whole, predictor.chunk), progress):
            tally.update(missing)
            yield sample

    sample = gathered(samples(), np.random.default_rng([seed, number]))
    if sample is not None:
        for (_, region, t), weight in zip(sample.parts.tolist(), sample.weights, strict=True):
            tally[region, t, 0] += int(weight)
    described = CheckedImage(
        title=subject.title,
        group=subject.group,
        axes=image.label_axes,
        size=areas.pixel_size(image),
        regions={region: regions.name(region) for region, _, _ in sorted(tally)},
    )
    return Sampled(described, sample, texts(areas.area_warnings(tally, regions)))


def _sample_tile(
    predictor: Predictor, regions: Regions, labels: Image | None, number: int, seed: int, box: Box
) -> tuple[Sample | None, areas.Tally]:
    """The tile's sample, and its missing pixels."""
    tally: areas.Tally = Counter()
    if not (parts := list(regions.parts(box))):
        return None, tally
    local = predictor.loaded(box)
    ids = predictor.spec.decision.ids
    margins = local.region(Predictor.margins, np.float32, len(ids) - 1, box)
    scores = np.concatenate([np.zeros_like(margins[:1]), margins])
    if labels is not None:
        _correct(scores, labels.read(box)[0], ids)
    missing = areas.missing_pixels(local.source.image, box)
    if missing is not None:
        for part, region_ids in parts:
            lost = region_ids * missing[within(part, box)]
            for region, count in zip(*np.unique(lost[lost > 0], return_counts=True), strict=True):
                tally[int(region), box[0].start, areas.MISSING] += int(count)
    rng = np.random.default_rng([seed, number, *corner_of(box)])
    return tile_sample(number, box, scores, parts, missing, rng), tally


def _correct(scores: np.ndarray, labels: np.ndarray, ids: np.ndarray) -> None:
    """Raise the score of the class in `labels` wherever that is not the predicted class."""
    changed = ids[scores.argmax(axis=0)] != labels
    columns = labels[changed] == ids[:, None]
    if not (known := columns.any(axis=0)).all():
        raise MmnnError(
            f"The labels have class {labels[changed][~known][0]}, which the model does not know: "
            "click on an example of it first."
        )
    scores[:, changed] += columns * np.float32(_SURE)
