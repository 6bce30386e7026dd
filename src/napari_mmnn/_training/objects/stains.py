"""Learning how objects show in the image's own channels, from the network's scores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_mmnn._objects.edges import USUAL_EDGE, blurred_channels, edges_in, rim_of, step_share
from napari_mmnn._objects.evidence import Evidence
from napari_mmnn._objects.filters import distance_inside
from napari_mmnn._objects.settings import ObjectSettings
from napari_mmnn._objects.sizes import detail_radius, learned_sides, of_classes, size_groups
from napari_mmnn._objects.splitting import Stain
from napari_mmnn._objects.surface import mask_in
from napari_mmnn._training.objects.windows import scores_of

_STRIDE = 3  # every third row and column is enough for a few numbers
_UNRELATED_CHANNEL = 0.1  # the squared weight of a channel that does not go with the scores
_RIDGE = 0.02  # channels that repeat each other must not get large opposite weights
# Outlines follow the stain if trimming them to their usual level moves them by at most this.
_MOST_SHIFT = 0.8  # pixels, on average
_LEVEL_SLACK = 0.9  # so that an outline at the usual level is left as it is
_LEVEL_RANGE = 0.1, 0.35  # below it trimming changes nothing; above it, it would cut into objects


def learn_stains(windows: Sequence[Evidence], settings: ObjectSettings) -> dict[int, Stain]:
    """A stain for each class. Classes of one size share theirs."""
    stains: dict[int, Stain] = {}
    for scale, class_ids in size_groups(settings, windows[0].class_ids).items():
        group = [replace(of_classes(window, class_ids), splitting=None) for window in windows]
        stains |= dict.fromkeys(class_ids, _stain(group, settings.at_scale(scale)))
    return stains


def _stain(windows: Sequence[Evidence], settings: ObjectSettings) -> Stain:
    radius = detail_radius(settings.radius or 1)
    sides = learned_sides(windows[0])
    stain = _direction(windows, radius)
    all_edges = [edges_in(window, stain, window.image.whole, radius, sides) for window in windows]
    factor = USUAL_EDGE / max(float(np.mean([edges.strength.mean() for edges in all_edges])), 1e-3)

    on_outline = []
    on_rim = []
    for window, edges in zip(windows, all_edges, strict=True):
        mask = mask_in(window, settings, radius)
        share = step_share(edges.stain * np.float32(factor), radius, sides)
        on_outline.append(share[mask & (distance_inside(mask, sides, 2) < 1.5)])
        on_rim.append(share[rim_of(mask, radius, sides)])
    shares = np.concatenate(on_outline)
    level = min(_LEVEL_SLACK * float(np.median(shares)), _LEVEL_RANGE[1]) if len(shares) else 0
    trimmed = int((np.concatenate(on_rim) < level).sum())
    follows_stain = level >= _LEVEL_RANGE[0] and trimmed <= _MOST_SHIFT * len(shares)
    scale = _rounded(np.multiply(stain.scale, factor))
    return stain.changed(scale=scale, outline_level=round(level, 3) if follows_stain else 0)


def _direction(windows: Sequence[Evidence], radius: float) -> Stain:
    """By ridge regression of the scores on the standardised, blurred channels."""
    stain = _standardising(windows)
    sides = learned_sides(windows[0])
    channels = np.hstack(
        [
            _sample(np.stack(blurred_channels(window, stain, window.image.whole, radius, sides)))
            for window in windows
        ]
    )
    scores = np.hstack([_sample(scores_of(window)[1:]).max(axis=0) for window in windows])
    scores = np.clip(scores, -1, 1)
    scores -= scores.mean()
    channels -= channels.mean(axis=1, keepdims=True)

    squares = (channels**2).sum(axis=1) * (scores @ scores)
    weights = np.sqrt((channels @ scores) ** 2 / (squares + 1e-12) + _UNRELATED_CHANNEL)
    channels *= weights[:, None]
    gram = channels @ channels.T
    gram += (_RIDGE * np.trace(gram) + 1e-9) * np.eye(len(gram))
    direction = np.linalg.solve(gram, channels @ scores)
    direction /= np.linalg.norm(direction) + 1e-12
    return stain.changed(scale=_rounded(weights * stain.scale), direction=_rounded(direction))


def _standardising(windows: Sequence[Evidence]) -> Stain:
    """A stain with no direction. Its range of values ignores hot pixels and missing ones."""
    values = np.hstack([_sample(window.image.read(window.image.whole)[:, 0]) for window in windows])
    finite = [row[np.isfinite(row)] for row in values]
    low, centre, high = np.transpose(
        [np.percentile(row if len(row) else [0], (0.1, 50, 99.9)) for row in finite]
    )
    scale = np.divide(1, high - low, out=np.zeros(len(low)), where=high - low > 1e-30)
    return Stain(centre=_rounded(centre), scale=_rounded(scale), direction=(0.0,) * len(low))


def _sample(images: np.ndarray) -> np.ndarray:
    """(n, pixels) from (n, 1, Y, X)."""
    return images[..., ::_STRIDE, ::_STRIDE].reshape(len(images), -1).astype(float)


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    return tuple(float(f"{value:.7g}") for value in values)
