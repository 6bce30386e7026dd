"""Which images of a batch to look at first, and why.

An image is compared with the training images, and with the median of its group where there are
enough images for one. Only some findings say that a result is probably wrong. The others say that
the image is unlike the rest, which may be what the experiment is about. The limits were chosen on
half of the sets of `benchmarks/doubts.py`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from napari_mmnn._batch.checks.headlines import Headline, as_text
from napari_mmnn._batch.checks.signs import Signs
from napari_mmnn._batch.store.records import Findings
from napari_mmnn._model.spec import ModelSpec

PROBABLY_WRONG = "probably wrong"
UNLIKE_THE_REST = "unlike the rest"

_FEWEST_PEERS = 3  # images, for a median of their pixels' signs
_FEWEST_FOR_OUTLIERS = 4
_UNLIKE = 0.12  # the rise of the median or the 90th percentile of the unlikeness
_BRIGHTER = 1.8  # a ratio
_CLIPPED = 0.03  # the share of saturated pixels, over twice the group's
_BLURRED = 1.5  # a ratio of sharpness
_SAME_PIXEL_SIZE = 0.9, 1.11
_LEAST_LEVEL = 0.02  # of the training range: keeps ratios of dark values finite
_NEARLY_ALL = 0.99  # of the area
# An outlier is this ratio from the median, and this many robust deviations of the logarithm.
_OUTLYING = 3.0
_DEVIATIONS = 4.0
_DEVIATIONS_PER_MAD = 1.4826
_FEW = {"count": 2.0, "share": 0.03, "area": 0.003}  # added, since small numbers vary by chance
_HEAVIEST = 4.0
_WARNING_WEIGHT = 2


class Doubt(NamedTuple):
    """`weight` is 1 at the limit of doubt, and orders the images."""

    kind: str
    text: str
    weight: float
    verdict: str = UNLIKE_THE_REST


class _Usual(NamedTuple):
    """The median of a group's `Signs`. `levels` has only the median and the 99th percentile."""

    unlikeness: np.ndarray
    levels: np.ndarray
    clipped: float
    sharpness: float

    @classmethod
    def of(cls, signs: Sequence[Signs]) -> "_Usual | None":
        if len(signs) < _FEWEST_PEERS:
            return None
        return cls(
            np.median([image.unlikeness for image in signs], axis=0),
            np.median([image.levels for image in signs], axis=0)[:, 1:],
            float(np.median([image.clipped for image in signs])),
            float(np.median([image.sharpness for image in signs])),
        )


class _Spread(NamedTuple):
    """Of one number in a group: its median, and the centre and the limit of its logarithm."""

    median: float
    centre: float
    limit: float


def find_doubts(
    spec: ModelSpec,
    images: Sequence[Findings],
    numbers: Sequence[Sequence[Headline]],
    groups: Sequence[str] | None = None,
) -> list[list[Doubt]]:
    """For each image. What is wrong with the image comes before what follows from it.

    `groups` has a label for each image. An image is never compared with those of another group.
    """
    members = defaultdict(list)
    for index, group in enumerate(groups or [""] * len(images)):
        members[group].append(index)
    pixel_size = _usual_pixel_size(spec, images)
    found: list[list[Doubt]] = [[] for _ in images]
    for indices in members.values():
        usual = _Usual.of([images[index].signs for index in indices])
        spreads = _spreads([numbers[index] for index in indices])
        # The training image belongs to some group too, so it is no standard for the others.
        has_standard = usual is not None or len(members) == 1
        for index in indices:
            image = images[index]
            exposure = list(_saturation(spec, image.signs, usual))
            if has_standard and not exposure:
                exposure = list(_brightness(spec, image.signs, usual))
            doubts = [
                *(Doubt("input", text, _WARNING_WEIGHT, PROBABLY_WRONG) for text in image.warnings),
                *_pixel_size(image, pixel_size),
                *exposure,
                *_focus(image.signs, usual),
                *_unlikeness(spec, image.signs, usual),
                *_results(numbers[index], spreads),
            ]
            found[index] = [d._replace(weight=min(d.weight, _HEAVIEST)) for d in doubts]
    return found


def _side(image: Findings) -> float | None:
    return float(f"{image.spacing['X']:.3g}") if "X" in image.spacing else None


def _usual_pixel_size(spec: ModelSpec, images: Sequence[Findings]) -> float | None:
    """That of most images. Where the model knows its own, an image has had a warning already."""
    if len(images) < _FEWEST_PEERS or "X" in spec.spacing:
        return None
    ((size, count),) = Counter(map(_side, images)).most_common(1)
    return size if 2 * count > len(images) else None


def _pixel_size(image: Findings, usual: float | None) -> Iterator[Doubt]:
    size = _side(image)
    if usual and not size:
        yield Doubt("pixel size", f"No pixel size, where most images have {usual:g}.", 1)
    elif usual and size and not _SAME_PIXEL_SIZE[0] < size / usual < _SAME_PIXEL_SIZE[1]:
        text = f"A pixel size of {size:g}, where most images have {usual:g}."
        yield Doubt("pixel size", text, _WARNING_WEIGHT, PROBABLY_WRONG)


def _saturation(spec: ModelSpec, signs: Signs, usual: _Usual | None) -> Iterator[Doubt]:
    intensity = spec.features.intensity
    brightest = np.array(signs.levels)[:, -1]
    if usual is not None:
        limit = 2 * min(usual.clipped, (1 + usual.clipped) / 4) + _CLIPPED
    elif (intensity.fill >= intensity.high)[intensity.high > intensity.low].any():
        return  # most of the training image was white glass
    elif (brightest > intensity.high + _LEAST_LEVEL * intensity.span).any():
        limit = _CLIPPED
    else:
        limit = 0.5  # some white glass may have been saturated in training too
    if signs.clipped > limit:
        share = as_text("area", signs.clipped)
        where = " in a channel" if len(brightest) > 1 else ""
        text = f"Probably overexposed: {share} of its pixels are saturated{where}."
        yield Doubt("exposure", text, 1 + math.log2(signs.clipped / limit), PROBABLY_WRONG)


def _brightness(spec: ModelSpec, signs: Signs, usual: _Usual | None) -> Iterator[Doubt]:
    """Its background and its bright parts must agree, since an empty or full field changes one."""
    intensity = spec.features.intensity
    if usual is None:
        standard = np.column_stack([intensity.fill, intensity.high])
        others = "the training images"
    else:
        standard = usual.levels
        others = "most images"
    floor = _LEAST_LEVEL * intensity.span[:, None]
    ratios = np.log((np.abs(signs.levels)[:, 1:] + floor) / (np.abs(standard) + floor))
    agreed = np.clip(0, ratios.min(axis=1), ratios.max(axis=1))  # 0 where their signs differ
    channel = int(np.abs(agreed).argmax())
    change = float(agreed[channel])
    if abs(change) > math.log(_BRIGHTER):
        fault, word = ("overexposed", "brighter") if change > 0 else ("underexposed", "darker")
        in_all_channels = (agreed / change > 0.5).all()
        subject = "it" if in_all_channels else _channel_name(spec, channel)
        text = (
            f"Perhaps {fault}: {subject} is {math.exp(abs(change)):.1f} times {word} than {others}."
        )
        yield Doubt("exposure", text, abs(change) / math.log(_BRIGHTER))


def _channel_name(spec: ModelSpec, read: int) -> str:
    """`read` counts the channels that the model reads."""
    inputs = spec.inputs
    channel = inputs.chosen[read] if inputs.chosen else read
    return f"the channel {inputs.channel_names[channel] if inputs.channel_names else channel}"


def _focus(signs: Signs, usual: _Usual | None) -> Iterator[Doubt]:
    if usual is not None and signs.sharpness * _BLURRED < usual.sharpness:
        yield Doubt("focus", "Perhaps out of focus: it has less fine detail than most images.", 1)


def _unlikeness(spec: ModelSpec, signs: Signs, usual: _Usual | None) -> Iterator[Doubt]:
    if spec.usual_unlikeness:
        standard = np.array(spec.usual_unlikeness)
        where = "in training"
    elif usual is not None:
        standard = usual.unlikeness
        where = "in the batch"
    else:
        return
    rises = (signs.unlikeness - standard)[:2]  # the median and the 90th percentile
    worst = int(rises.argmax())
    if rises[worst] > _UNLIKE:
        text = (
            f"{('Half', 'A tenth')[worst]} of its pixels or more are unlike every prototype "
            f"({signs.unlikeness[worst]:.2f}, against {standard[worst]:.2f} {where}): add clicks "
            "on it."
        )
        yield Doubt("unlike", text, float(rises[worst] / _UNLIKE))


def _logarithm(number: Headline) -> float:
    return math.log(number.value + _FEW[number.kind])


def _spreads(numbers: Sequence[Sequence[Headline]]) -> dict[str, _Spread]:
    by_name = defaultdict(list)
    for of_image in numbers:
        for number in of_image:
            by_name[number.name].append(number)
    spreads = {}
    for name, values in by_name.items():
        if len(values) >= _FEWEST_FOR_OUTLIERS:
            logs = np.array([_logarithm(number) for number in values])
            centre = float(np.median(logs))
            deviation = _DEVIATIONS_PER_MAD * float(np.median(np.abs(logs - centre)))
            limit = max(math.log(_OUTLYING), _DEVIATIONS * deviation)
            median = float(np.median([number.value for number in values]))
            spreads[name] = _Spread(median, centre, limit)
    return spreads


def _results(numbers: Sequence[Headline], spreads: dict[str, _Spread]) -> list[Doubt]:
    """Only the strongest, since a count and an area tend to go wrong together."""
    doubts = []
    areas = [number.value for number in numbers if number.kind == "area"]
    if areas and not any(areas):
        doubts.append(Doubt("result", "Nothing was found in it.", 1))
    for number in numbers:
        stated = f"{number.name}: {number.text}"
        if number.kind == "area" and _NEARLY_ALL < number.value <= 1:
            doubts.append(Doubt("result", f"Nearly all is one class ({stated}).", 1))
        if spread := spreads.get(number.name):
            weight = abs(_logarithm(number) - spread.centre) / spread.limit
            if weight > 1:
                median = as_text(number.kind, spread.median)
                text = f"An outlier ({stated}, against a median of {median})."
                doubts.append(Doubt("result", text, weight))
    return sorted(doubts, key=lambda doubt: -doubt.weight)[:1]
