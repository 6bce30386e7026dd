"""Which images of a batch to look at first, and why.

An image is held against the training images, and against the median of the batch where there are
enough images for one. The limits were chosen on half of the sets of `benchmarks/doubts.py`.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._batch.checks.headlines import Headline, as_text
from napari_mmnn._batch.checks.signs import Signs
from napari_mmnn._batch.store.records import Findings
from napari_mmnn._model.spec import ModelSpec

FEWEST_PEERS, FEWEST_FOR_OUTLIERS = 3, 4
UNLIKE = 0.12  # the rise of the median or the 90th percentile
BRIGHTER = 1.8
CLIPPED = 0.03  # the share of pixels, over twice the batch's
BLURRED = 1.5
OUTLYING, DEVIATIONS = 3.0, 4.0  # a ratio to the median, and robust deviations of its logarithm
_FEW = {"count": 2.0, "share": 0.03, "area": 0.003}  # added, since small numbers vary by chance
_HEAVIEST = 4.0


class Doubt(NamedTuple):
    """`weight` is 1 at the limit of doubt, and orders the images."""

    kind: str
    text: str
    weight: float


class _Usual(NamedTuple):
    """`levels` is (channels, 2): the median and the 99th percentile. None is not known."""

    unlikeness: np.ndarray | None
    unlikeness_of: str
    levels: np.ndarray | None
    clipped: float | None
    sharpness: float | None
    pixel_size: float | None


def find_doubts(
    spec: ModelSpec, images: Sequence[Findings], numbers: Sequence[Sequence[Headline]]
) -> list[list[Doubt]]:
    """For each image. What is wrong with the image comes before what follows from it."""
    usual, spreads = _usual(spec, images), _spreads(numbers)
    found = []
    for image, own in zip(images, numbers, strict=True):
        doubts = [
            *(Doubt("input", text, 2) for text in image.warnings),
            *_pixel_size(image, usual),
            *_exposure(spec, image.signs, usual),
            *_focus(image.signs, usual),
            *_unlikeness(image.signs, usual),
            *_results(own, spreads),
        ]
        found.append([one._replace(weight=min(one.weight, _HEAVIEST)) for one in doubts])
    return found


def _usual(spec: ModelSpec, images: Sequence[Findings]) -> _Usual:
    trained = np.array(spec.usual_unlikeness) if spec.usual_unlikeness else None
    if len(images) < FEWEST_PEERS:
        return _Usual(trained, "in training", None, None, None, None)
    signs = [image.signs for image in images]
    ((size, times),) = Counter(_side(image) for image in images).most_common(1)
    return _Usual(
        np.median([one.unlikeness for one in signs], axis=0) if trained is None else trained,
        "in the batch" if trained is None else "in training",
        np.median([one.levels for one in signs], axis=0)[:, 1:],
        float(np.median([one.clipped for one in signs])),
        float(np.median([one.sharpness for one in signs])),
        size if 2 * times > len(images) and "X" not in spec.spacing else None,
    )


def _side(image: Findings) -> float | None:
    return float(f"{image.spacing['X']:.3g}") if "X" in image.spacing else None


def _pixel_size(image: Findings, usual: _Usual) -> Iterator[Doubt]:
    """Where the model knows its own, the image has had a warning already."""
    size, most = _side(image), usual.pixel_size
    if most and not (size and 0.9 < size / most < 1.11):
        own = f"A pixel size of {size:g}" if size else "No pixel size"
        yield Doubt("pixel size", f"{own}, where most images have {most:g}.", 2 if size else 1)


def _exposure(spec: ModelSpec, signs: Signs, usual: _Usual) -> Iterator[Doubt]:
    intensity, levels = spec.features.intensity, np.array(signs.levels)[:, 1:]
    if usual.clipped is not None:
        limit = 2 * min(usual.clipped, (1 + usual.clipped) / 4) + CLIPPED
    else:  # white glass may have been at the ceiling in training too
        limit = CLIPPED if (levels[:, 1] > intensity.high + 0.02 * intensity.span).any() else 0.5
        limit = (
            1 if (intensity.fill >= intensity.high)[intensity.high > intensity.low].any() else limit
        )
    if signs.clipped > limit:
        share, where = as_text("area", signs.clipped), " in a channel" * (len(levels) > 1)
        text = f"Probably overexposed: {share} of its pixels are saturated{where}."
        yield Doubt("exposure", text, 1 + math.log2(signs.clipped / limit))
        return
    # Both its background and its bright parts, since an empty or a full field changes only one.
    against, which = (usual.levels, "most images")
    if against is None:
        against, which = np.column_stack([intensity.fill, intensity.high]), "the training images"
    floor = 0.02 * intensity.span[:, None]
    ratios = np.log((np.abs(levels) + floor) / (np.abs(against) + floor))
    agreed = np.median(np.column_stack([ratios.min(axis=1), ratios.max(axis=1), 0 * floor]), axis=1)
    c = int(np.abs(agreed).argmax())
    if abs(agreed[c]) > math.log(BRIGHTER):
        how, word = ("overexposed", "brighter") if agreed[c] > 0 else ("underexposed", "darker")
        times = f"{math.exp(abs(agreed[c])):.1f} times {word}"
        whole = len(agreed) == 1 or (agreed * np.sign(agreed[c]) > abs(agreed[c]) / 2).all()
        text = f"Perhaps {how}: {'it' if whole else _channel(spec, c)} is {times} than {which}."
        yield Doubt("exposure", text, float(abs(agreed[c])) / math.log(BRIGHTER))


def _channel(spec: ModelSpec, read: int) -> str:
    inputs = spec.inputs
    c = inputs.chosen[read] if inputs.chosen else read
    return f"the channel {inputs.channel_names[c] if inputs.channel_names else c}"


def _focus(signs: Signs, usual: _Usual) -> Iterator[Doubt]:
    if usual.sharpness and signs.sharpness * BLURRED < usual.sharpness:
        yield Doubt("focus", "Perhaps out of focus: it has less fine detail than most images.", 1)


def _unlikeness(signs: Signs, usual: _Usual) -> Iterator[Doubt]:
    if usual.unlikeness is None:
        return
    rises = (np.array(signs.unlikeness) - usual.unlikeness)[:2]
    at = int(rises.argmax())
    if rises[at] > UNLIKE:
        text = (
            f"{('Half', 'A tenth')[at]} of its pixels or more are unlike every prototype "
            f"({signs.unlikeness[at]:.2f}, against {usual.unlikeness[at]:.2f} "
            f"{usual.unlikeness_of}): add clicks on it."
        )
        yield Doubt("unlike", text, float(rises[at] / UNLIKE))


def _scaled(one: Headline) -> float:
    return math.log(one.value + _FEW[one.kind])


def _spreads(numbers: Sequence[Sequence[Headline]]) -> dict[str, tuple[float, float, float]]:
    """For each number its median, and the middle and the limit of its logarithm."""
    by_name: dict[str, list[Headline]] = {}
    for own in numbers:
        for one in own:
            by_name.setdefault(one.name, []).append(one)
    spreads = {}
    for name, found in by_name.items():
        if len(found) >= FEWEST_FOR_OUTLIERS:
            scaled = np.array([_scaled(one) for one in found])
            middle = float(np.median(scaled))
            deviation = 1.4826 * float(np.median(np.abs(scaled - middle)))
            limit = max(math.log(OUTLYING), DEVIATIONS * deviation)
            spreads[name] = float(np.median([one.value for one in found])), middle, limit
    return spreads


def _results(
    own: Sequence[Headline], spreads: dict[str, tuple[float, float, float]]
) -> Iterator[Doubt]:
    """Only the strongest, since a count and an area tend to go wrong together."""
    found = []
    areas = [one for one in own if one.kind == "area"]
    if areas and not any(one.value for one in areas):
        found.append(Doubt("result", "Nothing was found in it.", 1))
    for one in own:
        if one.kind == "area" and 0.99 < one.value <= 1:
            found.append(Doubt("result", f"Nearly all is one class ({one.name}: {one.text}).", 1))
        if one.name in spreads:
            median, middle, limit = spreads[one.name]
            if (weight := abs(_scaled(one) - middle) / limit) > 1:
                usual = as_text(one.kind, median)
                text = f"An outlier ({one.name}: {one.text}, against a median of {usual})."
                found.append(Doubt("result", text, weight))
    yield from sorted(found, key=lambda one: -one.weight)[:1]
