"""Compiled operations on volumes laid out flat, and the loop that runs a list of them.

A neighbour along any axis is a fixed jump away in the flat array, so an operation is one long
vector loop over a range. Values that wrap around a row's end land in the halo, never in the tile.
All planes lie in one array and are addressed by unsigned offsets: slices compile far slower.
"""

from enum import IntEnum

import numpy as np

from napari_mmnn._compile import lean_kernel, lean_part

SHORT_UNIT = 21_800  # values from -1 to 2, as 16-bit integers
CHUNK = 4096  # what passes from the Y filter to the X filter stays in the first-level cache


class Op(IntEnum):
    BLUR = 0  # [1 4 6 4 1] / 16 along each axis
    GREATEST = 1  # of three along each axis
    LEAST = 2
    SLOPE = 3  # the gradient's magnitude
    BEND = 4  # the mean of the Hessian's eigenvalues
    TWIST = 5  # their standard deviation; in a plane they are exactly BEND ± TWIST
    ADD = 6
    SUBTRACT = 7
    DISTANCE = 8
    SHARE = 9
    SHORTEN = 10
    SHORT_SUBTRACT = 11
    RANK = 12
    EMIT = 13
    SHORT_EMIT = 14
    CHANNEL = 15  # given, not computed
    TOTAL = 16


f32 = np.float32
u64 = np.uint64


@lean_kernel
def run(
    steps: np.ndarray,
    numbers: np.ndarray,
    floats: np.ndarray,
    shorts: np.ndarray,
    spare: int,
    rows: np.ndarray,
    codes: np.ndarray,
    places: np.ndarray,
    samples: np.ndarray,
) -> None:
    """A step is (op, target, three inputs, count, three jumps), with three `numbers`.

    `shorts` is a view of `floats`, and `spare` the offset of free room in it. An emitted plane
    fills the row `target` of (features, rows, width) `codes`, from the offsets `rows`; and that
    row of `samples`, with its plain values at the offsets `places`.
    """
    for k in range(len(steps)):
        op, to, a, b, c = steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]
        count, along_z, along_y, along_x = steps[k, 5], steps[k, 6], steps[k, 7], steps[k, 8]
        first, second = numbers[k, 0], numbers[k, 1]
        if op <= Op.LEAST.value:
            # Along Z it is a step of its own, with one pass.
            taps, room = (u64(2), u64(spare)) if op == 0 else (u64(1), u64(2 * spare))
            extra = taps * along_x
            for done in range(u64(0), count, u64(CHUNK)):
                part = min(u64(CHUNK), count - done)
                for stage in range(1 if along_z else 2):
                    if along_z:
                        source, jump, target, size = a + done, along_z, to + done, part
                    elif stage == 0:
                        source, jump, target = a + done - extra, along_y, room
                        size = part + extra + extra
                    else:
                        source, jump, target, size = room + extra, along_x, to + done, part
                    if op == 0:
                        _blur(floats, source, jump, target, size)
                    else:
                        _extreme(op == Op.GREATEST.value, shorts, source, jump, target, size)
        elif op <= Op.TWIST.value:
            _derive(op, floats, to, a, b, count, steps[k], numbers[k])
        elif op <= Op.RANK.value:
            _combine(op, floats, shorts, to, a, b, c, count, first)
        else:
            is_short = op == Op.SHORT_EMIT.value
            _emit(is_short, floats, shorts, a, rows, first, second, codes[to])
            for n in range(len(places)):
                samples[to, n] = f32(shorts[a + places[n]]) if is_short else floats[a + places[n]]


@lean_part
def _blur(x: np.ndarray, at: u64, jump: u64, to: u64, count: u64) -> None:
    far = jump + jump
    for p in range(count):
        q = at + p
        x[to + p] = (
            (x[q - far] + x[q + far]) * f32(1 / 16)
            + (x[q - jump] + x[q + jump]) * f32(4 / 16)
            + x[q] * f32(6 / 16)
        )


@lean_part
def _extreme(greatest: bool, x: np.ndarray, at: u64, jump: u64, to: u64, count: u64) -> None:
    if greatest:
        for p in range(count):
            x[to + p] = max(x[at + p - jump], x[at + p], x[at + p + jump])
    else:
        for p in range(count):
            x[to + p] = min(x[at + p - jump], x[at + p], x[at + p + jump])


@lean_part
def _derive(
    op: u64,
    x: np.ndarray,
    to: u64,
    a: u64,
    b: u64,
    count: u64,
    step: np.ndarray,
    scales: np.ndarray,
) -> None:
    """`scales` turns each axis's jump into the level's unit length."""
    for p in range(count):
        x[to + p] = 0
    axes = 0
    for axis in range(3):
        jump, scale = step[6 + axis], scales[axis]
        if not jump:
            continue
        axes += 1
        if op == Op.SLOPE.value:
            for p in range(count):
                change = (x[a + p + jump] - x[a + p - jump]) * scale
                x[to + p] += change * change
            continue
        squared = op == Op.TWIST.value
        for p in range(count):
            q = a + p
            bend = ((x[q - jump] + x[q + jump]) - (x[q] + x[q])) * (scale * scale)
            x[to + p] += bend * bend if squared else bend
        for other in range(axis if squared else 0):
            second, both = step[6 + other], scale * scales[other] * f32(0.25)
            for p in range(count if second else u64(0)):
                ahead, behind = a + p + jump, a + p - jump
                same = x[behind - second] + x[ahead + second]
                twist = (same - (x[behind + second] + x[ahead - second])) * both
                x[to + p] += f32(2) * twist * twist
    share = f32(1 if op == Op.SLOPE.value else 1 / max(axes, 1))
    if op == Op.BEND.value:
        for p in range(count):
            x[to + p] *= share
        return
    centred = f32(op == Op.TWIST.value)
    for p in range(count):
        variance = x[to + p] * share - x[b + p] * x[b + p] * centred
        x[to + p] = np.sqrt(variance if variance > 0 else f32(0))


@lean_part
def _combine(
    op: u64,
    x: np.ndarray,
    short: np.ndarray,
    to: u64,
    a: u64,
    b: u64,
    c: u64,
    count: u64,
    lift: f32,
) -> None:
    if op <= Op.DISTANCE.value:
        sign, size = f32(1 if op == Op.ADD.value else -1), op == Op.DISTANCE.value
        for p in range(count):
            value = x[a + p] + sign * x[b + p]
            x[to + p] = abs(value) if size else value
    elif op == Op.SHARE.value:
        for p in range(count):
            part = x[a + p] + lift if x[a + p] + lift > 0 else f32(0)
            x[to + p] = part / ((f32(1) + lift) * (abs(x[b + p]) + f32(0.012)))
    elif op == Op.SHORTEN.value:
        for p in range(count):
            value = x[a + p] * f32(SHORT_UNIT) + f32(SHORT_UNIT + 0.5)
            short[to + p] = np.int32(value if value < f32(65535) else f32(65535))
    elif op == Op.SHORT_SUBTRACT.value:
        for p in range(count):
            short[to + p] = (np.int32(short[a + p]) - np.int32(short[b + p]) + 65536) >> 1
    else:  # from -0.5 at the least value to 0.5 at the greatest, and near 0 where all is flat
        for p in range(count):
            high, low = f32(short[b + p]), f32(short[c + p])
            above = f32(short[a + p]) - f32(0.5) * (high + low)
            x[to + p] = above / (high - low + f32(0.015 * SHORT_UNIT))


@lean_part
def _emit(
    is_short: bool,
    x: np.ndarray,
    short: np.ndarray,
    at: u64,
    rows: np.ndarray,
    centre: f32,
    steepness: f32,
    out: np.ndarray,
) -> None:
    width = u64(out.shape[1])
    for r in range(u64(len(rows))):
        start, row = at + rows[r], out[r]
        if is_short:
            for p in range(width):
                row[p] = _code((f32(short[start + p]) - centre) * steepness)
        else:
            for p in range(width):
                row[p] = _code((x[start + p] - centre) * steepness)


@lean_part
def _code(z: f32) -> np.int32:
    return np.int32(f32(127.49) * (z / np.sqrt(f32(1) + z * z)) + f32(128))
