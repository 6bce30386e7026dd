"""Runs a list of filter instructions on one block of an image.

One compiled interpreter serves every set of filters, so choosing other filters compiles nothing.
`filter_program` writes the instructions.

The block and all intermediate results are "planes": (Z, Y, X) volumes that lie flat, one after
another, in a single work array. A neighbour along any axis is then a fixed jump away, and an
operation on a slice is one long vector loop. Values that wrap around a row's end land in the halo,
never in the tile. Planes are addressed by offsets, since array views compile far slower.

A plane holds float32, or uint16 ("shorts") for the morphological filters, which then run twice as
fast. A loop goes on to the end of a whole vector, so every plane and the output are followed by
`LANES` elements of slack.
"""

from enum import IntEnum

import numpy as np

from napari_mmnn._kernels.compile import inlined_part, lean_kernel, lean_part
from napari_mmnn._kernels.lanes import (
    Lanes,
    converted,
    filled,
    if_less,
    load,
    prefetch,
    root,
    store,
)

SHORT_UNIT = 21_800  # a value v from -1 to 2 is stored as the short (v + 1) × SHORT_UNIT
CHUNK = 1024  # so many values pass from the Y filter to the X filter in the first-level cache
LANES = 32

# The columns of an instruction.
_OP = 0
_OUTPUT = 1  # an offset into the work array; for a feature, its row in the output
_A = 2  # the offsets of up to three inputs
_B = 3
_C = 4
_JUMP_Z = 5  # the distance between two taps along each axis, in elements; 0 skips the axis
_JUMP_Y = 6
_JUMP_X = 7
_TARGET = 8
# Two boxes, each as its start and then its stop along Z, Y and X.
_COMPUTED = 9  # the part of the result that is computed, in whole rows
_NEEDED = 15  # that part, and what is mirrored from it past the image's border

# The columns of an instruction's constants. A derivative has one scale for each axis instead.
CENTRE = 0
STEEPNESS = 1
LIFT = 2


class Op(IntEnum):
    """What an instruction computes from its inputs a, b and c. The order of the groups matters."""

    # Separable filters.
    BLUR = 0  # the binomial kernel [1 4 6 4 1] / 16 along each axis
    DILATE = 1  # the maximum of three taps along each axis
    ERODE = 2  # their minimum
    # Derivatives, by central differences.
    GRADIENT = 3  # the gradient's magnitude
    HESSIAN_MEAN = 4  # the mean of the Hessian's eigenvalues
    HESSIAN_SPREAD = 5  # their standard deviation, given their mean b; in 2D they are mean ± spread
    # Pixel by pixel, on floats.
    ADD = 6
    SUBTRACT = 7
    DISTANCE = 8  # |a - b|
    SHARE = 9  # a / b: one channel's share of the sum of all channels
    SHORTEN = 10  # from floats to shorts
    COPY = 11
    # Pixel by pixel, on shorts.
    SHORT_COPY = 12
    SHORT_SUBTRACT = 13  # (a - b + 65536) / 2, which fits a short again
    RANK = 14  # where a lies between the local maximum b and the local minimum c
    # These two planes are given, and not computed.
    CHANNEL = 15
    TOTAL = 16


class Target(IntEnum):
    """Where an instruction's result goes."""

    FLOATS = 0
    SHORTS = 1
    FEATURE = 2


@lean_kernel
def clip_and_add(
    work: np.ndarray, channel: int, total: int, count: int, lift: np.float32, factor: np.float32
) -> None:
    """Clips the plane at `channel`, and adds ``(value + lift) × factor`` to the plane at `total`.

    The training range is 0 to 1. Clipped to -1 to 2, a hot pixel cannot outweigh its surroundings.
    """
    p = 0
    while p < count:
        value = load(work, channel + p, LANES)
        value = if_less(value, -1, -1, if_less(value, 2, value, 2))
        store(work, channel + p, value)
        store(work, total + p, load(work, total + p, LANES) + (value + lift) * factor)
        p += LANES


@lean_kernel
def run(
    instructions: np.ndarray,
    constants: np.ndarray,
    floats: np.ndarray,
    shorts: np.ndarray,
    spare: int,
    strides: np.ndarray,
    mirror_sources: np.ndarray,
    rows: np.ndarray,
    width: int,
    codes: np.ndarray,
    feature_size: int,
    samples: np.ndarray,
) -> None:
    """Runs the `instructions`, each with its row of the (n, 3) `constants`.

    `floats` and `shorts` are two views of the work array, and `spare` is the offset of 2 × `CHUNK`
    free floats in it. `strides` and `mirror_sources` are those of the block's `Layout`.

    A feature is read in rows of `width` pixels. `rows` is (n, 2): where each starts in a plane,
    and where it goes within the `feature_size` elements that the feature has in the flat `codes`.
    If `samples` has columns, it is (features, n), and gets the unsquashed values instead.
    """
    for k in range(len(instructions)):
        instruction = instructions[k]
        op = instruction[_OP]
        output = instruction[_OUTPUT]
        a = instruction[_A]
        b = instruction[_B]
        c = instruction[_C]
        lift = constants[k, LIFT]
        if instruction[_TARGET] == Target.FEATURE.value:
            centre = constants[k, CENTRE]
            steepness = constants[k, STEEPNESS]
            # The last vector runs over into the next feature, which may be finished already.
            end = (output + 1) * feature_size
            next_feature = load(codes, end, LANES)
            for row in range(len(rows)):
                p = rows[row, 0]
                to_codes = output * feature_size + rows[row, 1] - p
                while p < rows[row, 0] + width:
                    value = _pixelwise(op, floats, shorts, a + p, b + p, c + p, lift)
                    if samples.shape[1]:
                        store(floats, spare, value)
                        samples[output, row] = floats[spare]
                    else:
                        z = (value - centre) * steepness
                        code = 127.49 * (z / root(1 + z * z)) + 128
                        store(codes, to_codes + p, converted(code, np.uint8))
                    p += LANES
            store(codes, end, next_feature)
            continue

        as_shorts = instruction[_TARGET] == Target.SHORTS.value
        first_row = instruction[_COMPUTED + 1]
        count = (instruction[_COMPUTED + 4] - first_row) * strides[1]
        for depth in range(instruction[_COMPUTED], instruction[_COMPUTED + 3]):
            start = depth * strides[0] + first_row * strides[1]
            if op <= Op.ERODE.value:
                _separable_filter(instruction, start, count, floats, shorts, spare)
            elif op <= Op.HESSIAN_SPREAD.value:
                _derivative(instruction, start, count, floats, constants[k])
            else:
                for p in range(start, start + count, LANES):
                    value = _pixelwise(op, floats, shorts, a + p, b + p, c + p, lift)
                    if as_shorts:
                        store(shorts, output + p, converted(value, np.uint16))
                    else:
                        store(floats, output + p, value)
        computed = instruction[_COMPUTED:]
        needed = instruction[_NEEDED:]
        if as_shorts:
            mirror(shorts, output, strides, mirror_sources, computed, needed)
        else:
            mirror(floats, output, strides, mirror_sources, computed, needed)


@lean_kernel
def mirror(
    values: np.ndarray,
    offset: int,
    strides: np.ndarray,
    sources: np.ndarray,
    known: np.ndarray,
    needed: np.ndarray,
) -> None:
    """Fills the box `needed` of the volume at `offset`, by copying from the box `known`.

    A box is its start and then its stop along Z, Y and X. `sources[axis, i]` is the position that
    position i repeats. Unsigned indices need no check for negative ones.
    """
    for z in range(known[0], known[3]):
        for y in range(known[1], known[4]):
            row = offset + z * strides[0] + y * strides[1]
            for x in range(needed[2], known[2]):
                values[np.uint64(row + x)] = values[np.uint64(row + sources[2, np.uint64(x)])]
            for x in range(known[5], needed[5]):
                values[np.uint64(row + x)] = values[np.uint64(row + sources[2, np.uint64(x)])]
    width = needed[5] - needed[2]
    for z in range(needed[0], needed[3]):
        for y in range(needed[1], needed[4]):
            if sources[0, z] == z and sources[1, y] == y:
                continue
            write = offset + z * strides[0] + y * strides[1] + needed[2]
            read = offset + sources[0, z] * strides[0] + sources[1, y] * strides[1] + needed[2]
            if width < LANES:
                for x in range(width):
                    values[write + x] = values[read + x]
                continue
            for x in range(0, width - LANES, LANES):
                store(values, write + x, load(values, read + x, LANES))
            store(values, write + width - LANES, load(values, read + width - LANES, LANES))


@lean_part
def _separable_filter(
    instruction: np.ndarray,
    start: int,
    count: int,
    floats: np.ndarray,
    shorts: np.ndarray,
    spare: int,
) -> None:
    """`count` elements from `start`: along Y into the spare room, and from there along X.

    It goes chunk by chunk. A pass along Z is an instruction of its own.
    """
    op = instruction[_OP]
    output = instruction[_OUTPUT] + start
    source = instruction[_A] + start
    along_z = instruction[_JUMP_Z]
    along_y = instruction[_JUMP_Y]
    along_x = instruction[_JUMP_X]
    radius = 2 if op == Op.BLUR.value else 1
    between = spare if op == Op.BLUR.value else 2 * spare  # an offset in shorts is twice as large
    border = LANES  # no tap along X lies further off

    done = 0
    is_x_pass = False
    while done < count:
        size = CHUNK if done + CHUNK < count else count - done
        if along_z:
            read = source + done
            write = output + done
            jump = along_z
        elif is_x_pass:
            read = between + border
            write = output + done
            jump = along_x
        else:
            read = source + done - border
            write = between
            jump = along_y
            size += 2 * border
        # Each pass prefetches the memory that the other pass will need next.
        needed_next = source + done + CHUNK + radius * along_y if is_x_pass else output + done
        ahead = needed_next - read
        end = read + size
        while read < end:
            if op == Op.BLUR.value:
                prefetch(floats, read + ahead)
                prefetch(floats, read + ahead + 16)
                far = load(floats, read - 2 * jump, LANES) + load(floats, read + 2 * jump, LANES)
                near = load(floats, read - jump, LANES) + load(floats, read + jump, LANES)
                middle = load(floats, read, LANES)
                store(floats, write, far * (1 / 16) + near * (4 / 16) + middle * (6 / 16))
            else:
                prefetch(shorts, read + ahead)
                before = load(shorts, read - jump, LANES)
                after = load(shorts, read + jump, LANES)
                here = load(shorts, read, LANES)
                if op == Op.DILATE.value:
                    larger = if_less(before, after, after, before)
                    store(shorts, write, if_less(larger, here, here, larger))
                else:
                    smaller = if_less(before, after, before, after)
                    store(shorts, write, if_less(smaller, here, smaller, here))
            read += LANES
            write += LANES
        if is_x_pass or along_z:
            done += CHUNK
            is_x_pass = False
        else:
            is_x_pass = True


@lean_part
def _derivative(
    instruction: np.ndarray, start: int, count: int, floats: np.ndarray, scales: np.ndarray
) -> None:
    """With the Hessian H over n axes: mean = trace(H) / n, and spread² = Σ Hᵢⱼ² / n - mean².

    `scales` turns each axis's jump into the level's unit length.
    """
    op = instruction[_OP]
    output = instruction[_OUTPUT] + start
    source = instruction[_A] + start
    means = instruction[_B] + start
    p = 0
    while p < count:
        total = filled(np.float32(0), LANES)
        here = load(floats, source + p, LANES)
        axes = 0
        for axis in range(3):
            jump = instruction[_JUMP_Z + axis]
            if not jump:
                continue
            axes += 1
            scale = scales[axis]
            ahead = source + p + jump
            behind = source + p - jump
            if op == Op.GRADIENT.value:
                first = (load(floats, ahead, LANES) - load(floats, behind, LANES)) * scale
                total += first * first
                continue
            second = (load(floats, behind, LANES) + load(floats, ahead, LANES)) - (here + here)
            second = second * (scale * scale)
            total += second * second if op == Op.HESSIAN_SPREAD.value else second
            # The mixed derivatives, each of which stands in the Hessian twice.
            for other in range(axis if op == Op.HESSIAN_SPREAD.value else 0):
                side = instruction[_JUMP_Z + other]
                if side:
                    plus = load(floats, behind - side, LANES) + load(floats, ahead + side, LANES)
                    minus = load(floats, behind + side, LANES) + load(floats, ahead - side, LANES)
                    mixed = (plus - minus) * (scale * scales[other] * np.float32(0.25))
                    total += 2 * mixed * mixed
        per_axis = 1 / axes if axes else 1.0
        if op == Op.HESSIAN_MEAN.value:
            total = total * per_axis
        else:
            if op == Op.HESSIAN_SPREAD.value:
                mean = load(floats, means + p, LANES)
                total = total * per_axis - mean * mean
            total = root(if_less(total, 0, 0, total))
        store(floats, output + p, total)
        p += LANES


@inlined_part
def _pixelwise(
    op: int, floats: np.ndarray, shorts: np.ndarray, a: int, b: int, c: int, lift: np.float32
) -> Lanes:
    """One vector of results from the offsets a, b and c. They are floats, also for shorts."""
    if op >= Op.SHORT_COPY.value:
        value = converted(load(shorts, a, LANES), np.float32)
        if op == Op.SHORT_COPY.value:
            return value
        other = converted(load(shorts, b, LANES), np.float32)
        if op == Op.SHORT_SUBTRACT.value:
            return converted(converted((value - other + 65536) * 0.5, np.uint32), np.float32)
        # The rank runs from -0.5 to 0.5. The constant keeps it near 0 where the image is flat.
        lowest = converted(load(shorts, c, LANES), np.float32)
        return (value - 0.5 * (other + lowest)) / (other - lowest + 0.015 * SHORT_UNIT)
    value = load(floats, a, LANES)
    if op == Op.COPY.value:
        return value
    if op == Op.SHORTEN.value:
        value = value * SHORT_UNIT + (SHORT_UNIT + 0.5)
        return if_less(value, 65535, value, 65535)
    other = load(floats, b, LANES)
    if op == Op.SHARE.value:
        # `lift` restores the channel's true zero. The constant steadies the ratio in the dark.
        total = (np.float32(1) + lift) * (if_less(other, 0, 0 - other, other) + 0.012)
        return if_less(value + lift, 0, 0, value + lift) / total
    if op == Op.ADD.value:
        return value + other
    value = value - other
    return if_less(value, 0, 0 - value, value) if op == Op.DISTANCE.value else value
