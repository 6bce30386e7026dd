"""Compiled operations on volumes laid out flat, and the loop that runs a list of them.

A neighbour along any axis is a fixed jump away in the flat array, so an operation is one long
vector loop over a range. Values that wrap around a row's end land in the halo, never in the tile.
All planes lie in one array and are addressed by offsets: slices compile far slower. A loop goes on
to the end of a whole vector, so planes and codes are followed by `LANES` elements of slack.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from napari_mmnn._kernels.compile import inlined_part, lean_kernel, lean_part
from napari_mmnn._kernels.lanes import converted, filled, if_less, load, prefetch, root, store

SHORT_UNIT = 21_800  # values from -1 to 2, as 16-bit integers
CHUNK = 1024  # what passes from the Y filter to the X filter stays in the first-level cache
LANES = 32


class Op(IntEnum):
    BLUR = 0  # [1 4 6 4 1] / 16 along each axis
    GREATEST = 1  # of three along each axis
    LEAST = 2
    SLOPE = 3  # the gradient's magnitude
    BEND = 4  # the mean of the Hessian's eigenvalues
    TWIST = 5  # their standard deviation; in a plane they are exactly BEND ± TWIST
    ADD = 6  # from here on, they look at no neighbour
    SUBTRACT = 7
    DISTANCE = 8
    SHARE = 9
    SHORTEN = 10
    COPY = 11
    SHORT_COPY = 12  # from here on, they read 16 bits
    SHORT_SUBTRACT = 13
    RANK = 14
    CHANNEL = 15  # given, not computed
    TOTAL = 16


class Target(IntEnum):
    FLOATS = 0
    SHORTS = 1
    FEATURE = 2  # squashed to 8 bits, or sampled


f32 = np.float32


@lean_kernel
def hold_and_add(x: np.ndarray, at: int, total: int, count: int, lift: f32, factor: f32) -> None:
    """Holds a channel within one span of its range, and adds it to the `total` of all channels.

    So a hot pixel cannot outweigh its surroundings.
    """
    p = 0
    while p < count:
        value = load(x, at + p, LANES)
        value = if_less(value, -1, -1, if_less(value, 2, value, 2))
        store(x, at + p, value)
        store(x, total + p, load(x, total + p, LANES) + (value + lift) * factor)
        p += LANES


@lean_kernel
def run(
    steps: np.ndarray,
    numbers: np.ndarray,
    floats: np.ndarray,
    shorts: np.ndarray,
    spare: int,
    starts: np.ndarray,
    width: int,
    codes: np.ndarray,
    samples: np.ndarray,
) -> None:
    """A step is (op, target, three inputs, count, three jumps, `Target`), with three `numbers`.

    `shorts` is a view of `floats`, and `spare` the offset of free room in it. A feature fills its
    part of the flat `codes` with a row of `width` from each of `starts`. If `samples` has
    columns, it fills its row of that instead, with the plain value at each start.
    """
    for k in range(len(steps)):
        op, to, a, b, c = steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]
        count, target = steps[k, 5], steps[k, 9]
        if op <= Op.LEAST.value:
            _filter(op, floats, shorts, to, a, count, steps[k, 6], steps[k, 7], steps[k, 8], spare)
        elif op <= Op.TWIST.value:
            _derive(op, floats, to, a, b, count, steps[k], numbers[k])
        elif target != Target.FEATURE.value:
            p = 0
            while p < count:
                value = _combined(op, floats, shorts, a + p, b + p, c + p, numbers[k, 2])
                if target == Target.SHORTS.value:
                    store(shorts, to + p, converted(value, np.uint16))
                else:
                    store(floats, to + p, value)
                p += LANES
        else:
            centre, steepness, lift = numbers[k, 0], numbers[k, 1], numbers[k, 2]
            end = (to + 1) * len(starts) * width
            following = load(codes, end, LANES)  # another feature's, which may be done
            for row in range(len(starts)):
                p, out = starts[row], (to * len(starts) + row) * width - starts[row]
                while p < starts[row] + width:
                    value = _combined(op, floats, shorts, a + p, b + p, c + p, lift)
                    if samples.shape[1]:
                        store(floats, spare, value)
                        samples[to, row] = floats[spare]
                    else:
                        z = (value - centre) * steepness
                        code = 127.49 * (z / root(1 + z * z)) + 128
                        store(codes, out + p, converted(code, np.uint8))
                    p += LANES
            store(codes, end, following)


@lean_part
def _filter(
    op: int,
    x: np.ndarray,
    short: np.ndarray,
    to: int,
    a: int,
    count: int,
    along_z: int,
    along_y: int,
    along_x: int,
    spare: int,
) -> None:
    """Along Y and then X; along Z it is a step of its own, with one pass."""
    extra = LANES  # no tap along X lies further off
    taps, room = (2, spare) if op == Op.BLUR.value else (1, 2 * spare)
    done = stage = 0
    while done < count:
        size = CHUNK if done + CHUNK < count else count - done
        if along_z:
            at, jump, out = a + done, along_z, to + done
        elif stage:
            at, jump, out = room + extra, along_x, to + done
        else:
            at, jump, out, size = a + done - extra, along_y, room, size + 2 * extra
        # While one pass waits for memory, the other's is fetched.
        end, ahead = at + size, (a + done + CHUNK + taps * along_y if stage else to + done) - at
        while at < end:
            if op == Op.BLUR.value:
                prefetch(x, at + ahead)
                prefetch(x, at + ahead + 16)
                far = load(x, at - 2 * jump, LANES) + load(x, at + 2 * jump, LANES)
                near = load(x, at - jump, LANES) + load(x, at + jump, LANES)
                store(x, out, far * (1 / 16) + near * (4 / 16) + load(x, at, LANES) * (6 / 16))
            else:
                prefetch(short, at + ahead)
                u, v = load(short, at - jump, LANES), load(short, at + jump, LANES)
                here = load(short, at, LANES)
                if op == Op.GREATEST.value:
                    u = if_less(u, v, v, u)
                    store(short, out, if_less(u, here, here, u))
                else:
                    u = if_less(u, v, u, v)
                    store(short, out, if_less(u, here, u, here))
            at, out = at + LANES, out + LANES
        done, stage = (done + CHUNK, 0) if stage or along_z else (done, 1)


@lean_part
def _derive(
    op: int,
    x: np.ndarray,
    to: int,
    a: int,
    b: int,
    count: int,
    step: np.ndarray,
    scales: np.ndarray,
) -> None:
    """`scales` turns each axis's jump into the level's unit length."""
    p = 0
    while p < count:
        total, here, axes = filled(f32(0), LANES), load(x, a + p, LANES), 0
        for axis in range(3):
            jump, scale = step[6 + axis], scales[axis]
            if not jump:
                continue
            ahead, behind, axes = a + p + jump, a + p - jump, axes + 1
            if op == Op.SLOPE.value:
                change = (load(x, ahead, LANES) - load(x, behind, LANES)) * scale
                total += change * change
                continue
            bend = (load(x, behind, LANES) + load(x, ahead, LANES)) - (here + here)
            bend = bend * (scale * scale)
            total += bend * bend if op == Op.TWIST.value else bend
            for other in range(axis if op == Op.TWIST.value else 0):
                second = step[6 + other]
                if second:
                    same = load(x, behind - second, LANES) + load(x, ahead + second, LANES)
                    rest = load(x, behind + second, LANES) + load(x, ahead - second, LANES)
                    twist = (same - rest) * (scale * scales[other] * f32(0.25))
                    total += 2 * twist * twist
        share = 1 / axes if axes else 1.0
        if op == Op.BEND.value:
            total = total * share
        else:
            if op == Op.TWIST.value:
                mean = load(x, b + p, LANES)
                total = total * share - mean * mean
            total = root(if_less(total, 0, 0, total))
        store(x, to + p, total)
        p += LANES


@inlined_part
def _combined(op: int, x: np.ndarray, short: np.ndarray, a: int, b: int, c: int, lift: f32) -> Any:
    """Floats, also where they stand for 16 bits."""
    if op >= Op.SHORT_COPY.value:
        value = converted(load(short, a, LANES), f32)
        if op == Op.SHORT_COPY.value:
            return value
        other = converted(load(short, b, LANES), f32)
        if op == Op.SHORT_SUBTRACT.value:
            return converted(converted((value - other + 65536) * 0.5, np.uint32), f32)
        # From -0.5 at the least value to 0.5 at the greatest, and near 0 where all is flat.
        low = converted(load(short, c, LANES), f32)
        return (value - 0.5 * (other + low)) / (other - low + 0.015 * SHORT_UNIT)
    value = load(x, a, LANES)
    if op == Op.COPY.value:
        return value
    if op == Op.SHORTEN.value:
        value = value * SHORT_UNIT + (SHORT_UNIT + 0.5)
        return if_less(value, 65535, value, 65535)
    other = load(x, b, LANES)
    if op == Op.SHARE.value:
        whole = (f32(1) + lift) * (if_less(other, 0, 0 - other, other) + 0.012)
        return if_less(value + lift, 0, 0, value + lift) / whole
    if op == Op.ADD.value:
        return value + other
    value = value - other
    return if_less(value, 0, 0 - value, value) if op == Op.DISTANCE.value else value
