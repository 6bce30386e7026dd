"""The multiscale filters, each as an expression for the filter interpreter.

A level is a scale. The blur of level k is that of level k - 1, blurred again with taps 2^k pixels
apart (the à trous scheme). The morphological filters of level k use a box of 2^(k + 2) - 1 pixels.

What a filter computes is part of the model file's format: add a new name, never change one.
"""

from functools import lru_cache

from napari_mmnn._kernels.filter_interpreter import SHORT_UNIT, Op
from napari_mmnn._kernels.filter_program import (
    CHANNEL,
    TOTAL,
    Expression,
    Program,
    TapDistances,
    compile_program,
)

Filter = tuple[str, int]
"""A filter's name and its level."""

LEVELS = 5
# The words that Inspect uses for each group of filters.
KINDS = {
    "brightness": ("raw", "smooth"),
    "colour": ("share",),
    "local contrast": ("contrast", "band", "rank"),
    "lines and spots": ("anisotropy", "valley", "ridge"),
    "texture": ("grain", "edges", "busy"),
    "surroundings": ("closing", "opening", "ringed", "walled"),
    "brighter than around": ("bright", "peaks", "above"),
    "darker than around": ("dark", "pits", "below"),
}
KIND_OF = {name: kind for kind, names in KINDS.items() for name in names}
FILTERS = tuple(KIND_OF)
# A channel that only repeats another's structure gets just these.
PLAIN = ("raw", "smooth", "share", "contrast")
_LOWEST_LEVEL = {"band": 1, "pits": 2, "peaks": 2, "above": 2, "below": 2, "busy": 1}


def exists(name: str, level: int) -> bool:
    highest = 0 if name == "raw" else LEVELS - 1
    return name in KIND_OF and _LOWEST_LEVEL.get(name, 0) <= level <= highest


@lru_cache(64)
def program_for(filters: tuple[Filter, ...], distances: TapDistances) -> Program:
    # Level by level, so that few planes wait for a later use.
    order = sorted(range(len(filters)), key=lambda row: filters[row][1])
    return compile_program([expression(name, level) for name, level in filters], order, distances)


def expression(name: str, level: int) -> Expression:
    finest = _blurred(CHANNEL, 0)
    smooth = _blurred(CHANNEL, level)
    gradient = Expression(Op.GRADIENT, (finest,))
    hessian_mean = Expression(Op.HESSIAN_MEAN, (smooth,), level)
    hessian_spread = Expression(Op.HESSIAN_SPREAD, (smooth, hessian_mean), level)
    image = _as_shorts(finest)  # what the morphological filters work on
    finer = level // 2
    match name:
        case "raw":
            return CHANNEL
        case "smooth":
            return smooth
        case "share":  # of this channel in the sum of all channels
            return Expression(Op.SHARE, (smooth, _blurred(TOTAL, level)))
        case "contrast":  # a difference of Gaussians
            return Expression(Op.SUBTRACT, (finest, smooth))
        case "band":  # the same, without the finest detail
            return Expression(Op.SUBTRACT, (_blurred(CHANNEL, 1), smooth))
        case "anisotropy":
            return hessian_spread
        case "valley":  # the Hessian's larger eigenvalue
            return Expression(Op.ADD, (hessian_mean, hessian_spread))
        case "ridge":  # its smaller eigenvalue
            return Expression(Op.SUBTRACT, (hessian_mean, hessian_spread))
        case "grain":  # the local mean size of the finest detail
            return _blurred(Expression(Op.DISTANCE, (CHANNEL, finest)), level)
        case "edges":  # the local mean of the gradient's magnitude
            return _blurred(gradient, level, first=1)
        case "busy":  # high where edges lie close together, and not at a single edge
            return _opened(_closed(_as_shorts(gradient), level - 1), level)
        case "rank":  # the pixel's place between the local minimum and maximum
            highest = _box_filter(Op.DILATE, image, level)
            lowest = _box_filter(Op.ERODE, image, level)
            return Expression(Op.RANK, (image, highest, lowest))
        case "closing":
            return _closed(image, level)
        case "opening":
            return _opened(image, level)
        case "dark":  # the black top-hat
            return _difference(_closed(image, level), image)
        case "bright":  # the white top-hat
            return _difference(image, _opened(image, level))
        case "pits":  # dark things of a size between two levels
            return _difference(_closed(image, level), _closed(image, finer))
        case "peaks":
            return _difference(_opened(image, finer), _opened(image, level))
        case "above":  # the height over a background that ignores small dark things
            return _difference(image, _opened(_closed(image, finer), level))
        case "below":
            return _difference(_closed(_opened(image, finer), level), image)
        case "ringed":  # high inside a thin dark outline
            return _closed(expression("dark", 2), level)
        case "walled":  # high inside a thin bright outline
            return _closed(expression("bright", 2), level)
    raise KeyError(name)


def _blurred(source: Expression, level: int, first: int = 0) -> Expression:
    for step in range(first, level + 1):
        source = Expression(Op.BLUR, (source,), step)
    return source


def _as_shorts(source: Expression) -> Expression:
    """Comparisons lose little in 16 bits, and run twice as fast."""
    return Expression(Op.SHORTEN, (source,), zero=-1, unit=1 / SHORT_UNIT)


def _difference(a: Expression, b: Expression) -> Expression:
    """a - b, for two expressions in shorts."""
    return Expression(Op.SHORT_SUBTRACT, (a, b), zero=-65536 * a.unit, unit=2 * a.unit)


def _box_filter(op: Op, source: Expression, level: int, widest_first: bool = False) -> Expression:
    """A dilation or an erosion, as a chain of three-tap filters whose taps lie ever wider apart."""
    for step in sorted(range(level + 1), reverse=widest_first):
        source = Expression(op, (source,), step, source.zero, source.unit)
    return source


def _closed(source: Expression, level: int) -> Expression:
    # The way back takes the widest step first, so that the halo shrinks soonest.
    return _box_filter(Op.ERODE, _box_filter(Op.DILATE, source, level), level, widest_first=True)


def _opened(source: Expression, level: int) -> Expression:
    return _box_filter(Op.DILATE, _box_filter(Op.ERODE, source, level), level, widest_first=True)
