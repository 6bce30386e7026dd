"""Improving how a model finds objects, from the middles that were marked in a count check.

In a frame every object is marked, so a found object with no mark is false, one with two marks is
two objects, and a mark with no object is a miss. Object settings are searched, one at a time, for
the best F1 score on the frames. Only small windows around the frames are segmented.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_mmnn._analysis.objects import find
from napari_mmnn._checks.frames.record import CountRecord, as_box
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress, corner_of, grown, overlap, shape_of, within
from napari_mmnn._image.view import GRID_AXES, Box, Image
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects import ObjectSettings
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.found import Found

FITTED = (
    "min_confidence",
    "split_depth",
    "radius",
    "level",
    "learned_share",
    "local_contrast",
    "smoothing",
    "small_size",
    "elongation",
)
"""The settings of learned objects that the marks can change."""

_FEWEST_MARKS = 10  # fewer cannot tell one setting from another
_MARGIN = 1.25  # around a frame, in diameters, so that the objects on its edge are whole
_MOST_PIXELS = 2**22  # in all windows together, which bounds the time
_MIDDLE_REACH = 0.7  # of an object's radius: a mark this far from its centroid counts 1/e
_LEAST_GAIN = 0.004  # in F1, for each step that a setting moves
_LEAST_GAIN_WITH_UNET = 0.012  # its settings are seldom far off, so one object must not move them
_ROUNDS = 2


class Window(NamedTuple):
    """A part of an image around some frames, all in the window's own (Z, Y, X) pixels.

    `in_frames` is a mask of the pixels that the user searched. `marks` is (n, 3), and `classes`
    is (n,), with 0 for a mark whose class is not known.
    """

    image: int
    box: Box
    in_frames: np.ndarray
    marks: np.ndarray
    classes: np.ndarray
    sides: np.ndarray


def improved_by_marks(
    spec: ModelSpec,
    record: CountRecord,
    image_of: Callable[[int], Image],
    progress: Progress | None = None,
    intensities: object = None,
) -> ModelSpec:
    """`spec` with the object settings that match the marks best.

    `image_of` gives an image of the record by its number. `intensities` are as in `Marks`.
    """
    if sum(len(answer.marks or ()) for answer in record.counted) < _FEWEST_MARKS:
        return spec
    numbers = sorted({record.blocks[answer.block].image for answer in record.counted})
    images = {number: image_of(number) for number in numbers}
    windows = list(_windows(record, images))
    settings = spec.objects or ObjectSettings()
    searches = _searches(spec, windows, images, intensities, progress)
    best = _best_settings(settings, windows, searches, progress)
    return spec.changed(objects=best).with_answers(count_check_frames=len(record.counted))


def _windows(record: CountRecord, images: dict[int, Image]) -> Iterator[Window]:
    """Frames whose windows overlap much share one, so that no pixel is segmented many times."""
    boxes: list[tuple[int, Box]] = []
    for answer in record.counted:
        block = record.blocks[answer.block]
        margin = [math.ceil(_MARGIN * block.diameter / side) for side in block.sides]
        box = overlap(grown(as_box(answer.box), margin), images[block.image].whole)
        assert box is not None
        for number, other in list(boxes):
            joined = tuple(
                slice(min(a.start, b.start), max(a.stop, b.stop))
                for a, b in zip(box, other, strict=True)
            )
            same_plane = number == block.image and other[0] == box[0]
            if same_plane and _volume(joined) <= _volume(box) + _volume(other):
                boxes.remove((number, other))
                box = joined
        boxes.append((block.image, box))
        if sum(_volume(box) for _, box in boxes) > _MOST_PIXELS:
            break

    waiting = list(record.counted)
    for number, box in boxes:
        in_frames = np.zeros(shape_of(box)[1:], bool)
        places = []
        classes = []
        for answer in list(waiting):
            block = record.blocks[answer.block]
            frame = as_box(answer.box)
            margin = [math.ceil(_MARGIN * block.diameter / side) for side in block.sides]
            needed = overlap(grown(frame, margin), images[block.image].whole)
            if block.image != number or overlap(needed or frame, box) != needed:
                continue
            waiting.remove(answer)
            sides = np.array(block.sides)
            # Where a frame is partly outside the regions, its objects there were not recorded.
            if answer.inside.pixels == _volume(frame):
                in_frames[within(frame, box)[1:]] = True
                places += [mark.place for mark in answer.marks or ()]
                classes += [record.labels[mark.label].class_id or 0 for mark in answer.marks or ()]
        if in_frames.any():
            marks = np.array(places, np.int64).reshape(-1, 3) - corner_of(box)[1:]
            yield Window(number, box, in_frames, marks, np.array(classes, np.int64), sides)


def _volume(box: Box) -> int:
    return math.prod(shape_of(box))


def _searches(
    spec: ModelSpec,
    windows: Sequence[Window],
    images: dict[int, Image],
    intensities: object,
    progress: Progress | None,
) -> list[Found]:
    """For each window, a search for objects in scores that are computed once."""
    whole = {number: find(spec, image, intensities=intensities) for number, image in images.items()}
    settings = spec.objects or ObjectSettings()
    searches = []
    for window in windows:
        search = whole[window.image]
        cropped = _cropped(search.evidence, window.box, settings.radius is not None)
        measured = _part_of(search.measured, window.box) if settings.limits else cropped.image
        searches.append(Found(cropped, measured, settings, spec.class_name))
        if progress:
            progress(0, 1)
    return searches


def _part_of(image: Image, box: Box) -> Image:
    """The pixels in a box, which keep their channels' names and their calibrated places."""
    corner = dict(zip(GRID_AXES, corner_of(box), strict=True))
    origin = {
        axis: image.origin.get(axis, 0) + corner[axis] * step
        for axis, step in image.spacing.items()
    }
    return replace(image, data=image.read(box), axes="C" + GRID_AXES, origin=origin, content=None)


def _in_window(settings: ObjectSettings, window: Window) -> ObjectSettings:
    """A window's border is not the image's, and its pixels count from its own corner."""
    limits = dict(settings.limits)
    for name, bounds in settings.limits.items():
        for axis, start in zip("zyx", corner_of(window.box)[1:], strict=True):
            if name.split(": ")[-1] == f"{axis} (px)":
                low, high = (None if bound is None else bound - start for bound in bounds)
                limits[name] = low, high
    return settings.changed(exclude_border=False, limits=limits)


def _cropped(evidence: Evidence, box: Box, with_scores: bool) -> Evidence:
    """The evidence in a box, as if that were the whole image."""
    image = replace(evidence.image.like(evidence.image.read(box), "CTZYX"), channels=())
    # Whatever takes a place in the whole image must not be given one in the window.
    exposure = evidence.exposure(box[0].start) if evidence.exposure else None
    evidence = replace(evidence, is_glass=None, exposure=lambda _: exposure)
    if with_scores and evidence.scores is not None:
        scores = evidence.scores(box)
        return replace(evidence, image=image, scores=lambda part: scores[:, *part[1:]].copy())
    classes = evidence.classes(box)
    return replace(evidence, image=image, classes=lambda part: classes[part[1:]], scores=None)


def _best_settings(
    start: ObjectSettings,
    windows: Sequence[Window],
    searches: Sequence[Found],
    progress: Progress | None,
) -> ObjectSettings:
    """Coordinate ascent: each setting moves step by step for as long as the score rises."""

    def score(settings: ObjectSettings) -> float:
        if progress:
            progress(0, 1)
        return _f1(settings, windows, searches)

    has_merge_tree = searches[0].evidence.has_merge_tree
    least_gain = _LEAST_GAIN_WITH_UNET if has_merge_tree else _LEAST_GAIN
    best = start
    best_score = score(start)
    for _ in range(_ROUNDS):
        before = best
        for move in _moves(start, has_merge_tree):
            for direction in (1, -1):
                origin = best
                for steps in (1, 2, 3, 4):
                    try:
                        candidate = move(origin, direction * steps)
                    except MmnnError:  # past the range of the setting
                        break
                    candidate_score = score(candidate)
                    if candidate_score > best_score + least_gain:
                        best = candidate
                        best_score = candidate_score
                    elif candidate_score < best_score - least_gain or steps > 1:
                        break
                if best is not origin:
                    break
        if best is before:
            break
    return best


Move = Callable[[ObjectSettings, int], ObjectSettings]
"""Gives the settings after some steps up (positive) or down (negative) in one of them."""


def _moves(settings: ObjectSettings, has_merge_tree: bool) -> list[Move]:
    def scaling(name: str, factor: float, least: float) -> Move:
        def move(settings: ObjectSettings, steps: int) -> ObjectSettings:
            value = max(getattr(settings, name), least) * factor**steps
            return settings.changed(
                **{name: round(value) if name.endswith("size") else round(value, 3)}
            )

        return move

    def adding(name: str, step: float) -> Move:
        def move(settings: ObjectSettings, steps: int) -> ObjectSettings:
            return settings.changed(**{name: round(getattr(settings, name) + step * steps, 3)})

        return move

    def splitting(settings: ObjectSettings, steps: int) -> ObjectSettings:
        return scaling("split_depth", 1.6, 0.1)(settings.changed(split=True), steps)

    if settings.radius is None:
        return [scaling("min_size", 2.5, 4), splitting]
    if has_merge_tree:  # the U-Net's outlines need little help, and other settings would fit chance
        return [
            scaling("min_confidence", 1.5, 0.02),
            scaling("small_size", 2, 10),
            adding("level", 0.2),
            scaling("split_depth", 1.7, 0.01),
            scaling("elongation", 1.5, 1),
        ]
    return [
        scaling("min_confidence", 1.5, 0.02),
        scaling("split_depth", 1.7, 0.01),
        scaling("radius", 1.25, 1),
        adding("level", 0.15),
        adding("learned_share", 0.22),
        adding("local_contrast", 0.45),
        scaling("smoothing", 1.8, 0.3),
    ]


def _f1(settings: ObjectSettings, windows: Sequence[Window], searches: Sequence[Found]) -> float:
    """``2 × matches / (objects + marks)`` in the frames.

    An object matches by how near its best mark is to its centroid: ``exp(-(distance / reach)²)``.
    So an object that is only a piece of the true one, or that has a false piece, counts for less.
    """
    matches = 0.0
    object_count = 0
    mark_count = 0
    for window, search in zip(windows, searches, strict=True):
        objects = search.select(_in_window(settings, window))
        mark_count += len(window.marks)
        if not objects.count:
            continue
        ids = objects.ids_in(search.image.whole)[0]
        inside = np.nonzero(ids)
        owners = ids[inside].astype(np.intp) - 1
        sizes = np.maximum(np.bincount(owners, minlength=objects.count), 1)
        sums = [np.bincount(owners, along, objects.count) for along in inside]
        centroids = np.transpose(sums / sizes)
        counted = window.in_frames[tuple(np.rint(centroids).astype(int).T)]

        owner_of_mark = ids[tuple(window.marks.T)].astype(np.intp) - 1
        hit = owner_of_mark >= 0
        hit &= (window.classes == 0) | (window.classes == objects.classes[owner_of_mark])
        owner_of_mark = owner_of_mark[hit]
        offsets = (window.marks[hit] - centroids[owner_of_mark]) * window.sides
        radii = _equivalent_radii(sizes[owner_of_mark], window)
        nearness = np.exp(-(offsets**2).sum(axis=1) / (_MIDDLE_REACH * radii) ** 2)
        best_nearness = np.zeros(objects.count)
        np.maximum.at(best_nearness, owner_of_mark, nearness)
        counted[owner_of_mark] = True
        matches += best_nearness.sum()
        object_count += int(counted.sum())
    return 2 * matches / max(object_count + mark_count, 1)


def _equivalent_radii(sizes: np.ndarray, window: Window) -> np.ndarray:
    if len(window.in_frames) == 1:
        return np.asarray(np.sqrt(sizes * window.sides[1:].prod() / np.pi))
    return np.asarray(np.cbrt(3 * sizes * window.sides.prod() / (4 * np.pi)))
