"""The multiscale filters, each as an expression in a few operations on planes.

What a filter computes is part of the model file's format: add a new name, never change one.
"""

from typing import NamedTuple

from napari_mmnn._features.operations import SHORT_UNIT, Op

LEVELS = 5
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
PLAIN = (
    "raw",
    "smooth",
    "share",
    "contrast",
)  # what even a channel that repeats another's structure gets
_LOWEST_LEVEL = {"band": 1, "pits": 2, "peaks": 2, "above": 2, "below": 2, "busy": 1}


class Plane(NamedTuple):
    """An operation on other planes. A plane of 16 bits stands for ``zero + unit × value``."""

    op: Op
    inputs: tuple["Plane", ...] = ()
    level: int = 0
    zero: float = 0
    unit: float = 1


def exists(name: str, level: int) -> bool:
    return name in KIND_OF and _LOWEST_LEVEL.get(name, 0) <= level < (
        1 if name == "raw" else LEVELS
    )


RAW, TOTAL = Plane(Op.CHANNEL), Plane(Op.TOTAL)


def expression(name: str, level: int) -> Plane:
    finest, smooth = _blurred(RAW, 0), _blurred(RAW, level)
    if name in ("anisotropy", "valley", "ridge"):
        mean = Plane(Op.BEND, (smooth,), level)
        deviation = Plane(Op.TWIST, (smooth, mean), level)
        sums = {"valley": Op.ADD, "ridge": Op.SUBTRACT}
        return Plane(sums[name], (mean, deviation)) if name in sums else deviation
    slope, own = Plane(Op.SLOPE, (finest,)), _short(finest)
    finer = level // 2
    return {
        "raw": lambda: RAW,
        "smooth": lambda: smooth,
        "share": lambda: Plane(Op.SHARE, (smooth, _blurred(TOTAL, level))),
        "contrast": lambda: Plane(Op.SUBTRACT, (finest, smooth)),
        "band": lambda: Plane(Op.SUBTRACT, (_blurred(RAW, 1), smooth)),
        "grain": lambda: _blurred(Plane(Op.DISTANCE, (RAW, finest)), level),
        "edges": lambda: _blurred(slope, level, first=1),
        "busy": lambda: _opened(_closed(_short(slope), level - 1), level),
        "rank": lambda: Plane(
            Op.RANK, (own, _extreme(Op.GREATEST, own, level), _extreme(Op.LEAST, own, level))
        ),
        "closing": lambda: _closed(own, level),
        "opening": lambda: _opened(own, level),
        "dark": lambda: _less(_closed(own, level), own),
        "bright": lambda: _less(own, _opened(own, level)),
        "pits": lambda: _less(_closed(own, level), _closed(own, finer)),
        "peaks": lambda: _less(_opened(own, finer), _opened(own, level)),
        "above": lambda: _less(own, _opened(_closed(own, finer), level)),
        "below": lambda: _less(_closed(_opened(own, finer), level), own),
        "ringed": lambda: _closed(expression("dark", 2), level),
        "walled": lambda: _closed(expression("bright", 2), level),
    }[name]()


def _blurred(plane: Plane, level: int, first: int = 0) -> Plane:
    for at in range(first, level + 1):
        plane = Plane(Op.BLUR, (plane,), at)
    return plane


def _short(plane: Plane) -> Plane:
    """Comparisons lose little in 16 bits, and run twice as fast."""
    return Plane(Op.SHORTEN, (plane,), zero=-1, unit=1 / SHORT_UNIT)


def _less(a: Plane, b: Plane) -> Plane:
    return Plane(Op.SHORT_SUBTRACT, (a, b), zero=-65536 * a.unit, unit=2 * a.unit)


def _extreme(op: Op, plane: Plane, level: int, widest_first: bool = False) -> Plane:
    """Over a box of 2^(level + 2) - 1 pixels."""
    for at in sorted(range(level + 1), reverse=widest_first):
        plane = Plane(op, (plane,), at, plane.zero, plane.unit)
    return plane


def _closed(plane: Plane, level: int) -> Plane:
    # The way back takes the widest step first, so that the halo shrinks soonest.
    return _extreme(Op.LEAST, _extreme(Op.GREATEST, plane, level), level, widest_first=True)


def _opened(plane: Plane, level: int) -> Plane:
    return _extreme(Op.GREATEST, _extreme(Op.LEAST, plane, level), level, widest_first=True)
