"""Every multiscale filter of one channel in one compiled call, which frees the GIL for long."""

from typing import NamedTuple

import numpy as np

from napari_mmnn._compile import Integer, kernel
from napari_mmnn._features.cascades import BLUR, GREATEST, LEAST, curvature, slope, spread

FILTERS = (
    "raw",
    "smooth",
    "share",
    "contrast",
    "anisotropy",
    "valley",
    "ridge",
    "grain",
    "edges",
    "rank",
    "closing",
    "opening",
)
# NumPy integers, because numba would compile a kernel anew for each Python constant.
RAW, SMOOTH, SHARE, CONTRAST, ANISOTROPY, VALLEY, RIDGE, GRAIN, EDGES, RANK, CLOSING, OPENING = (
    np.arange(len(FILTERS))
)
LEVELS = 5
WORK_PLANES = 7
_SHORT_UNIT = 21_800  # values from -1 to 2, as 16-bit integers


class Layout(NamedTuple):
    """A block laid out flat, with the tile in its middle."""

    jumps: np.ndarray  # (levels, 3): flat distance to the neighbour along Z, Y and X
    scales: np.ndarray  # (levels, 3)
    rows: np.ndarray  # where each of the tile's rows starts
    width: int
    start: int
    stop: int


class Output(NamedTuple):
    """Where one channel's features go: real values at a few places, or codes for the tile."""

    slots: np.ndarray  # (filters, levels): the feature's row, or -1 where it is not wanted
    places: np.ndarray
    samples: np.ndarray  # (features, places)
    centres: np.ndarray
    steepness: np.ndarray
    codes: np.ndarray  # (features, pixels), or no pixels


@kernel
def _emit(plane: np.ndarray, kind: Integer, level: Integer, layout: Layout, output: Output) -> None:
    slot = output.slots[kind, level]
    if slot < 0:
        return
    short = plane.itemsize == 2
    zero, unit = np.float32(-1 if short else 0), np.float32(1 / _SHORT_UNIT if short else 1)
    for k in range(len(output.places)):
        output.samples[slot, k] = zero + unit * plane[output.places[k]]
    codes = output.codes[slot]
    if not len(codes):
        return
    centre, steepness = (output.centres[slot] - zero) / unit, output.steepness[slot] * unit
    for r in range(len(layout.rows)):
        source, target = np.uint64(layout.rows[r]), np.uint64(r * layout.width)
        for p in range(layout.width):
            z = (np.float32(plane[source + np.uint64(p)]) - centre) * steepness
            squashed = z / np.sqrt(np.float32(1) + z * z)
            codes[target + np.uint64(p)] = np.int32(np.float32(127.49) * squashed + np.float32(128))


@kernel
def _top_level(slots: np.ndarray, first_kind: Integer, last_kind: Integer) -> int:
    top = -1
    for level in range(slots.shape[1]):
        for kind in range(first_kind, last_kind + 1):
            if slots[kind, level] >= 0:
                top = level
    return top


@kernel
def _combine(a: np.ndarray, sign: float, b: np.ndarray, layout: Layout, out: np.ndarray) -> None:
    a, b, out = a[layout.start :], b[layout.start :], out[layout.start : layout.stop]
    for p in range(len(out)):
        out[p] = a[p] + np.float32(sign) * b[p]


@kernel
def _smooth_levels(source: np.ndarray, layout: Layout, spare: np.ndarray, out: np.ndarray) -> None:
    """The first len(out) levels of the blur."""
    valid = 0
    for level in range(len(out)):
        valid += 2 * layout.jumps[level].sum()
        spread(BLUR, source, out[level], spare, layout.jumps[level], valid, len(source) - valid)
        source = out[level]


@kernel
def prepare(
    planes: np.ndarray, floors: np.ndarray, layout: Layout, work: np.ndarray, totals: np.ndarray
) -> None:
    """Clip the channels in place, and blur their sum into `totals`."""
    total = work[0]
    total[:] = 0
    for c in range(len(planes)):
        plane, lift, scale = planes[c], np.float32(floors[c]), np.float32(1 / (1 + floors[c]))
        for p in range(len(plane)):
            # Held within one span of the range, a hot pixel cannot outweigh its surroundings.
            value = plane[p] if plane[p] > -1 else np.float32(-1)
            plane[p] = value if value < 2 else np.float32(2)
            total[p] += (plane[p] + lift) * scale
    _smooth_levels(total, layout, work[1], totals)


@kernel
def channel_features(
    raw: np.ndarray,
    totals: np.ndarray,
    floor: float,
    layout: Layout,
    output: Output,
    work: np.ndarray,
) -> None:
    """`totals` holds the blurred sum of all channels, and `floor` lifts this one to its zero."""
    finest = work[0]
    _smooth_levels(raw, layout, work[1], work[:1])
    _emit(raw, RAW, np.int64(0), layout, output)
    _shapes(finest, totals, floor, layout, output, work[1:])
    _textures(raw, finest, layout, output, work[1:])
    _extremes(finest, layout, output, work[1:])


@kernel
def _shapes(
    finest: np.ndarray,
    totals: np.ndarray,
    floor: float,
    layout: Layout,
    output: Output,
    work: np.ndarray,
) -> None:
    spare, result, mean, deviation = work[0], work[1], work[2], work[3]
    start, stop, slots = layout.start, layout.stop, output.slots
    smooth, valid = finest, 2 * layout.jumps[0].sum()
    for level in range(_top_level(slots, SMOOTH, RIDGE) + 1):
        jumps = layout.jumps[level]
        if level:
            valid += 2 * jumps.sum()
            spread(BLUR, smooth, work[4 + level % 2], spare, jumps, valid, len(finest) - valid)
            smooth = work[4 + level % 2]
        _emit(smooth, SMOOTH, level, layout, output)
        if slots[SHARE, level] >= 0:
            own, total, out = smooth[start:], totals[level, start:], result[start:stop]
            lift, zero = np.float32(floor), np.float32(0)
            for p in range(len(out)):
                part = own[p] + lift if own[p] + lift > 0 else zero
                out[p] = part / ((np.float32(1) + lift) * (abs(total[p]) + np.float32(0.012)))
            _emit(result, SHARE, level, layout, output)
        if slots[CONTRAST, level] >= 0:
            _combine(finest, -1.0, smooth, layout, result)
            _emit(result, CONTRAST, level, layout, output)
        if max(slots[ANISOTROPY, level], slots[VALLEY, level], slots[RIDGE, level]) >= 0:
            scales = layout.scales[level]
            curvature(smooth, jumps, scales, start, mean[start:stop], deviation[start:stop])
            _emit(deviation, ANISOTROPY, level, layout, output)
            _combine(mean, 1.0, deviation, layout, result)
            _emit(result, VALLEY, level, layout, output)
            _combine(mean, -1.0, deviation, layout, result)
            _emit(result, RIDGE, level, layout, output)


@kernel
def _textures(
    raw: np.ndarray, finest: np.ndarray, layout: Layout, output: Output, work: np.ndarray
) -> None:
    """The finest detail's strength, and the finest gradient's, each averaged at every level."""
    size, reach = len(raw), layout.jumps[0].sum()
    for kind in range(GRAIN, EDGES + 1):
        top = _top_level(output.slots, kind, kind)
        if top < 0:
            continue
        valid = 2 * reach if kind == GRAIN else 3 * reach
        energy = work[1]
        out = energy[valid : size - valid]
        if kind == GRAIN:
            sharp, blurred = raw[valid:], finest[valid:]
            for p in range(len(out)):
                out[p] = abs(sharp[p] - blurred[p])
        else:
            slope(finest, layout.jumps[0], layout.scales[0], valid, out)
        for level in range(top + 1):
            if level or kind == GRAIN:
                valid += 2 * layout.jumps[level].sum()
                pooled = work[2 + level % 2]
                spread(BLUR, energy, pooled, work[0], layout.jumps[level], valid, size - valid)
                energy = pooled
            _emit(energy, kind, level, layout, output)


@kernel
def _extremes(finest: np.ndarray, layout: Layout, output: Output, work: np.ndarray) -> None:
    """Filters made of the greatest and least values in a box that doubles with each level."""
    start, stop, slots, size = layout.start, layout.stop, output.slots, len(finest)
    # Comparisons lose little in 16 bits, and run twice as fast.
    short = work[:4].reshape(-1).view(np.uint16).reshape(8, size)
    spare, own, result = short[0], short[7], work[5]
    valid = 2 * layout.jumps[0].sum()
    source, target = finest[valid:], own[valid : size - valid]
    for p in range(len(target)):
        target[p] = np.int32(source[p] * np.float32(_SHORT_UNIT) + np.float32(_SHORT_UNIT + 0.5))
    greatest, least = own, own
    for level in range(_top_level(slots, RANK, OPENING) + 1):
        jumps, now = layout.jumps[level], 1 + 2 * (level % 2)
        valid += jumps.sum()
        spread(GREATEST, greatest, short[now], spare, jumps, valid, size - valid)
        spread(LEAST, least, short[now + 1], spare, jumps, valid, size - valid)
        greatest, least = short[now], short[now + 1]
        if slots[RANK, level] >= 0:
            _rank(own[start:], greatest[start:], least[start:], result[start:stop])
            _emit(result, RANK, level, layout, output)
        for kind in range(CLOSING, OPENING + 1):
            if slots[kind, level] < 0:
                continue
            plane, how = (greatest, LEAST) if kind == CLOSING else (least, GREATEST)
            for back in range(level, -1, -1):  # widest first, so that the range shrinks soonest
                needed, target = layout.jumps[:back].sum(), short[5 + back % 2]
                spread(how, plane, target, spare, layout.jumps[back], start - needed, stop + needed)
                plane = target
            _emit(plane, kind, level, layout, output)


@kernel
def _rank(own: np.ndarray, greatest: np.ndarray, least: np.ndarray, out: np.ndarray) -> None:
    """From -0.5 at the least value to 0.5 at the greatest, and near 0 where all is flat."""
    for p in range(len(out)):
        high, low = np.float32(greatest[p]), np.float32(least[p])
        middle = np.float32(0.5) * (high + low)
        out[p] = (np.float32(own[p]) - middle) / (high - low + np.float32(0.015 * _SHORT_UNIT))


def reach_of(kind: str, steps: np.ndarray) -> np.ndarray:
    """How far the filter looks along each axis; `steps` holds its level and all below it."""
    if kind == "raw":
        return 0 * steps[0]
    blur = 2 * steps.sum(axis=0)
    if kind in ("anisotropy", "valley", "ridge"):
        return blur + steps[-1]
    if kind in ("grain", "closing", "opening"):
        return blur + 2 * steps[0]
    if kind == "rank":
        return blur // 2 + 2 * steps[0]
    return blur + steps[0] if kind == "edges" else blur
