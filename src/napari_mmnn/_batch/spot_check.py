"""A spot check over all the images of a folder of results."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from napari_mmnn._analysis.answers import improved
from napari_mmnn._analysis.spot_check import Sampled, Subject, checker_of, sample_image
from napari_mmnn._batch.run.workers import Runner
from napari_mmnn._batch.store.folder import Folder, Result
from napari_mmnn._batch.store.summaries import kept_check
from napari_mmnn._checks.pixels.checker import Question, SpotChecker
from napari_mmnn._checks.pixels.record import CheckRecord
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress, map_on_cores
from napari_mmnn._inspection import surroundings as pictures
from napari_mmnn._io.images import open_image
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec

_MOST_PIXELS_FOR_ONE = 2**23  # of one thread or worker; a larger image is shared among all
_ROUNDING = 1e-3  # the share of pixels that another machine may class otherwise


def check_folder(
    folder: Folder,
    *,
    seed: int = 0,
    afresh: bool = False,
    run: Runner = map_on_cores,
    progress: Progress | None = None,
) -> SpotChecker:
    """The check that the folder keeps; or a new one, for which every image is predicted again.

    Its images are `folder.in_order`, and `progress` counts them.
    """
    if not afresh and (kept := kept_check(folder)):
        return SpotChecker(CheckRecord.checked(kept))
    results = list(enumerate(folder.in_order))
    if not results:
        raise MmnnError(f"{folder.path} has no finished result to check: run the batch first.")
    work = partial(_sampled, folder.spec, seed)

    def sampled_images() -> Iterator[Sampled]:
        small = iter(run(work, [pair for pair in results if not _large(pair[1])], None))
        for number, result in results:

            def waiting(*_: int, done: int = number) -> None:
                if progress:  # so that the caller can stop within a slide
                    progress(done, len(results))

            yield work((number, result), run, waiting) if _large(result) else next(small)
            waiting(done=number + 1)

    relative_to = folder.settings.get("relative_to")
    return checker_of(folder.spec, sampled_images(), relative_to or None, seed)


def surroundings(folder: Folder, question: Question, half: int = 64) -> np.ndarray:
    """A (height, width, 3) uint8 picture of `half` pixels on each side of the marked one."""
    image = folder.in_order[question.image].image()
    return pictures.surroundings(folder.spec, image, question.place, half)


def improved_model(folder: Folder, checker: SpotChecker) -> ModelSpec:
    results = folder.in_order
    return improved(
        folder.spec, checker.record, lambda k: Predictor(folder.spec, results[k].image(), False)
    )


def _large(result: Result) -> bool:
    found = result.record.findings
    sizes = (size for size, axis in zip(found.shape, found.axes, strict=True) if axis != "C")
    return math.prod(sizes) > _MOST_PIXELS_FOR_ONE


def _sampled(
    spec: ModelSpec,
    seed: int,
    numbered: tuple[int, Result],
    run: Runner = lambda work, items, _: map(work, items),
    progress: Progress | None = None,
) -> Sampled:
    number, result = numbered
    try:
        image = result.image()
        labels = None
        if result.record.findings.corrected:
            labels = open_image(result.labels, axes=image.label_axes, lazy=True).image
        predictor = Predictor(spec, image, keep=False)
        subject = Subject(
            image, result.regions(image), labels, result.title, predictor, result.group
        )
        sampled = sample_image(spec, subject, number, seed, run, progress)
    except MmnnError as error:
        raise MmnnError(f"{result.title}: {error}") from None
    if not _agrees(spec, sampled, result):
        raise MmnnError(
            f"{result.title} no longer gives the areas in the folder's table, so the image or its "
            "regions have changed: run the batch again first."
        )
    return sampled


def _agrees(spec: ModelSpec, sampled: Sampled, result: Result) -> bool:
    difference: Counter[tuple[int, ...]] = Counter()
    for row in result.record.findings.tables["areas"]:
        difference[row["region"], row.get("t", 0), row["class"]] += row["pixels"]
    allowed = _ROUNDING * difference.total()
    if (sample := sampled.sample) is not None:
        classes = spec.decision.ids[sample.scores.argmax(axis=1)]
        for *key, weight in np.column_stack(
            [sample.parts[:, 1:], classes, sample.weights]
        ).tolist():
            difference[tuple(key)] -= weight
    return sum(map(abs, difference.values())) <= allowed
