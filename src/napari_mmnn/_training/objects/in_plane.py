"""What a model learns for the U-Net and the merge tree, which find its objects in a plane."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logit

from napari_mmnn._objects.by_tree import objects_from, tile_fragments
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.outlining import outlining_in
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.sizes import ball_size, learned_sides, of_classes
from napari_mmnn._objects.splitting import Splitting
from napari_mmnn._training.objects.drawing import lesson_from
from napari_mmnn._training.objects.from_clicks import Clicks
from napari_mmnn._training.objects.merging import Outlined, adapted
from napari_mmnn._training.objects.stains import learn_stains
from napari_mmnn._training.objects.tuning import (
    fitted_perceptrons,
    plane_settings,
    small_size,
)

_NO_SIZES = np.empty(0)
_CLEAR_SCORE = 0.3  # a weaker score at a click cannot decide it without deciding all else
_DEEP = 0.6  # of the way from an object's outline to its middle
_SPARE_LOG_ODDS = 1
_MOST_SCORE_WEIGHT = 20


def learn_from_clicks(
    windows: Sequence[Evidence], clicks: Sequence[Clicks], sizes: ObjectSettings, middle: float
) -> tuple[ObjectSettings, Splitting]:
    """`sizes` has the classes' radii. The windows' scores have been divided by `middle`."""
    splitting = _first_splitting(windows, middle, False, _NO_SIZES)
    windows = [replace(window, splitting=splitting) for window in windows]
    weights = {k: _obeying_weights(windows, clicks, sizes, k) for k in windows[0].class_ids}
    splitting = splitting.changed(score_weights=weights)
    windows = [replace(window, splitting=splitting) for window in windows]
    settings, clicked_sizes = measured_at_clicks(windows, clicks, sizes)
    return settings, splitting.changed(**fitted_perceptrons().given(False, clicked_sizes))


def measured_at_clicks(
    windows: Sequence[Evidence], clicks: Sequence[Clicks], sizes: ObjectSettings
) -> tuple[ObjectSettings, np.ndarray]:
    """The settings, and the pixels of the clicked objects, from a first search for them."""
    radius = sizes.radius or 1
    sides = learned_sides(windows[0])

    def settings_for(usual_size: float) -> ObjectSettings:
        settings = plane_settings(radius, usual_size / ball_size(radius, sides), sides)
        return settings.changed(class_scales=sizes.class_scales)

    settings = settings_for(_expected_size(windows, clicks, sizes))
    clicked_sizes = _clicked_sizes(windows, clicks, settings)
    if len(clicked_sizes):
        settings = settings_for(float(np.median(clicked_sizes)))
        settings = settings.changed(small_size=small_size(clicked_sizes))
    return settings, clicked_sizes


def _first_splitting(
    windows: Sequence[Evidence], middle: float, outlined: bool, sizes: np.ndarray
) -> Splitting:
    values = {"stains": learn_stains(windows, middle), "outlined": outlined, "middle_score": middle}
    return Splitting.checked(values | fitted_perceptrons().given(outlined, sizes))


def learn_from_true_objects(
    windows: Sequence[Evidence],
    golds: Sequence[np.ndarray],
    settings: ObjectSettings,
    middle: float,
) -> Splitting:
    """Each window has an id for each object in `golds`, 0 for background and -1 for unknown."""
    sizes = np.concatenate([np.unique(gold[gold > 0], return_counts=True)[1] for gold in golds])
    splitting = _first_splitting(windows, middle, True, sizes)
    windows = [replace(window, splitting=splitting) for window in windows]
    splitting = splitting.changed(lesson=lesson_from(windows, golds, settings.radius or 1))
    outlined = [
        Outlined.of(replace(window, splitting=splitting), settings, gold)
        for window, gold in zip(windows, golds, strict=True)
    ]
    return adapted(splitting, outlined)


def _obeying_weights(
    windows: Sequence[Evidence], clicks: Sequence[Clicks], sizes: ObjectSettings, class_id: int
) -> tuple[float, float]:
    """The least weights of a class's positive and negative scores that make the U-Net obey.

    The U-Net draws what looks like an object, but the user has the last word. A click on an object
    must lie inside one. Any other click may lie near an outline, but not deep in such an object.
    """
    scale = sizes.class_scales.get(class_id, 1)
    radius = sizes.at_scale(scale).radius or 1
    raising = lowering = 0.0
    for window, (places, classes, on_background) in zip(windows, clicks, strict=True):
        outlining = outlining_in(of_classes(window, [class_id]), radius, window.image.whole)
        is_wanted = _are_of(classes, class_id, window)
        # Larger objects may hold those of a smaller class, as nuclei hold foci.
        is_unwanted = ~is_wanted & (sizes.scales_of(classes) >= scale)
        wanted = tuple(places[is_wanted].T)
        others = np.vstack([on_background, places[is_unwanted]])
        is_deep = outlining.depth > _DEEP * outlining.inside
        unwanted = tuple(others[is_deep[tuple(others.T)]].T)
        raising = max(raising, _weight(1 - outlining.inside[wanted], outlining.score[wanted]))
        lowering = max(lowering, _weight(outlining.core[unwanted], -outlining.score[unwanted]))
    return raising, lowering


def _weight(wrong: np.ndarray, scores: np.ndarray) -> float:
    """With which the clicks' `scores` outweigh the probabilities of the `wrong` answer."""
    can_help = (wrong > 0.5) & (scores > _CLEAR_SCORE)
    needed = (logit(wrong[can_help]) + _SPARE_LOG_ODDS) / scores[can_help]
    return round(min(float(needed.max(initial=0)), _MOST_SCORE_WEIGHT), 2)


def _are_of(classes: np.ndarray, class_id: int, window: Evidence) -> np.ndarray:
    """A network that joins several classes into one has none of the clicks' classes."""
    return np.asarray((classes == class_id) | ~np.isin(classes, window.class_ids))


def _expected_size(
    windows: Sequence[Evidence], clicks: Sequence[Clicks], sizes: ObjectSettings
) -> float:
    """The pixels that the U-Net expects of the clicked objects: their geometric mean."""
    radius = sizes.radius or 1
    log_sizes = []
    for window, (places, classes, _) in zip(windows, clicks, strict=True):
        for class_id in set(window.class_ids) - set(sizes.class_scales):
            chosen = _are_of(classes, class_id, window)
            if chosen.any():
                outlining = outlining_in(of_classes(window, [class_id]), radius, window.image.whole)
                log_sizes += outlining.log_size[tuple(places[chosen].T)].tolist()
    return float(np.pi * np.exp(2 * np.mean(log_sizes or [0])))


def _clicked_sizes(
    windows: Sequence[Evidence], clicks: Sequence[Clicks], settings: ObjectSettings
) -> np.ndarray:
    """The pixels of the objects at the clicks, for the classes of the usual size."""
    sizes = []
    for window, (places, classes, _) in zip(windows, clicks, strict=True):
        tile = tile_fragments(window, settings, Corrections(), window.image.whole)
        objects = objects_from([tile], window.image.grid, window, settings)
        usual = places[settings.scales_of(classes) == 1]
        numbers = np.append(objects.owner, 0)[tile.block.pieces_at(usual)]
        sizes.append(objects.sizes[numbers[numbers > 0] - 1])
    return np.concatenate(sizes)
