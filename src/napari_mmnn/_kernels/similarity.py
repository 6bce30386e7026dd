"""The similarities of a layer's neurons to many pixels, compiled.

For an input x and a neuron's weights w, both multiplied by the gains:

    overlap = Σ min(|x|, |w|)            signed overlap = Σ sign(x w) min(|x|, |w|)
    input size = Σ |x|                   weight size = Σ |w|
    Jaccard index J = signed overlap / (input size + weight size - overlap)
    interiority I = overlap / min(input size, weight size)
    coincidence = sign(J) |J|^strictness I

`x` is (inputs, pixels) and `out` is (neurons, pixels), so every inner loop runs along pixels.
`weights` is (neurons, inputs), and has been multiplied by the gains already.
"""

import numpy as np

from napari_mmnn._kernels.compile import aligned, kernel, lean_kernel, lean_part
from napari_mmnn._kernels.lanes import converted, filled, if_less, item, load, prefetch, store

Real = float | np.floating

# The kinds of similarity.
COINCIDENCE = 0
JACCARD = 1
INTERIORITY = 2

BLOCK = 256  # pixels whose sums stay in the first-level cache
LANES = 128
GROUP = 32  # inputs that are summed in 16 bits before the sum moves to a float


@kernel
def compare_signed(
    x: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
    kind: int,
    strictness: float,
    out: np.ndarray,
) -> None:
    """The general case. `gains` is (neurons, inputs), with 0 where the two are not connected."""
    inputs, pixels = x.shape
    sums = np.empty((4, BLOCK), out.dtype)
    overlap = sums[0]
    signed = sums[1]
    size = sums[2]
    spare = sums[3]
    weight_sizes = np.abs(weights).sum(axis=1)
    for start in range(0, pixels, BLOCK):
        count = min(BLOCK, pixels - start)
        first = np.uint64(start)  # an unsigned index needs no check for a negative one
        for n in range(len(weights)):
            sums[:] = 0
            for i in range(inputs):
                if gains[n, i] == 0:
                    continue
                magnitude = abs(weights[n, i])
                # The weight's sign moves to the input, which leaves one comparison a pixel.
                gain = -gains[n, i] if weights[n, i] < 0 else gains[n, i]
                for p in range(count):
                    value = x[i, first + np.uint64(p)] * gain
                    shared = _smaller(abs(value), magnitude)
                    size[p] += abs(value)
                    overlap[p] += shared
                    signed[p] += shared if value >= 0 else -shared
            target = out[n, start : start + count]
            _from_sums(overlap, signed, size, weight_sizes[n], kind, strictness, spare, target)


@kernel
def compare_unsigned(
    x: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
    kind: int,
    strictness: float,
    out: np.ndarray,
) -> bool:
    """A faster path for weights of 0 or more. It gives up, returning False, at a negative input.

    All neurons have the same (inputs,) `gains`. Those and `weights` are padded with zeros to a
    multiple of four inputs, which are taken at once. It adds in the order of `compare_signed`, so
    it does not matter which of the two a tile's values select.
    """
    inputs, pixels = x.shape
    neurons = len(out)
    rows = aligned((neurons + 7) * BLOCK).reshape(-1, BLOCK)
    scaled = rows[:4]
    size = rows[4]
    spare = rows[5]
    lowest = rows[6]
    overlap = rows[7:]
    a = scaled[0]
    b = scaled[1]
    c = scaled[2]
    d = scaled[3]
    weight_sizes = weights.sum(axis=1)
    for start in range(0, pixels, BLOCK):
        count = min(BLOCK, pixels - start)
        first = np.uint64(start)
        rows[:] = 0
        for i in range(0, inputs, 4):
            for k in range(4):
                row = min(i + k, inputs - 1)
                gain = gains[i + k]
                for p in range(count):
                    scaled[k, p] = x[row, first + np.uint64(p)] * gain
            for p in range(BLOCK):
                size[p] = size[p] + a[p] + b[p] + c[p] + d[p]
                lowest_of_three = _smaller(_smaller(b[p], c[p]), d[p])
                lowest[p] = _smaller(_smaller(lowest[p], a[p]), lowest_of_three)
            for n in range(neurons):
                weight_a = weights[n, i]
                weight_b = weights[n, i + 1]
                weight_c = weights[n, i + 2]
                weight_d = weights[n, i + 3]
                for p in range(BLOCK):
                    total = overlap[n, p] + _smaller(a[p], weight_a) + _smaller(b[p], weight_b)
                    overlap[n, p] = total + _smaller(c[p], weight_c) + _smaller(d[p], weight_d)
        if lowest.min() < 0:
            return False
        for n in range(neurons):
            shared = overlap[n]
            target = out[n, start : start + count]
            _from_sums(shared, shared, size, weight_sizes[n], kind, strictness, spare, target)
    return True


def room_for_bytes(inputs: int) -> np.ndarray:
    """The work array `scaled` of `compare_bytes`, starting on a cache line."""
    buffer = np.empty((inputs + 1) * LANES, np.uint16)
    return buffer[-buffer.ctypes.data % 64 // 2 :]


@lean_kernel
def compare_bytes(
    x: np.ndarray,
    offset: int,
    rows: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
    weight_sizes: np.ndarray,
    scaled: np.ndarray,
    totals: np.ndarray,
) -> None:
    """The fastest path: 8-bit features, in 16-bit integer arithmetic.

    It reads the given `rows` of `x`, from the pixel `offset` on. `totals` is (neurons + 1, pixels),
    with `LANES` pixels or more. Its last row gets the input size. The others get the coincidence
    of strictness 1; or, if `weight_sizes` is empty, the overlap, from which `finish` goes on.
    The `gains` of each `GROUP` of rows must sum to at most 65535.
    """
    inputs = len(rows)
    neurons = len(weights)
    pixels = totals.shape[1]
    length = x.shape[1]
    for block in range(0, pixels, LANES):
        # The last vector overlaps the one before, so that it ends with the last pixel.
        start = block if block + LANES < pixels else pixels - LANES
        first_pixel = offset + start

        size = filled(np.float32(0), LANES)
        i = 0
        while i < inputs:
            group_sum = filled(np.uint16(0), LANES)
            group_end = i + GROUP if i + GROUP < inputs else inputs
            while i < group_end:
                codes = converted(load(x, item(rows, i) * length + first_pixel, LANES), np.uint16)
                gain = item(gains, i)
                # codes × gain / 256, in two halves that each fit 16 bits.
                value = codes * (gain >> 8) + ((codes * (gain & 255)) >> 8)
                store(scaled, i * LANES, value)
                group_sum = group_sum + value
                i += 1
            size += converted(group_sum, np.float32)
        store(totals, neurons * pixels + start, size)

        for n in range(neurons):
            # The processor cannot follow so many rows by itself, and takes few requests at once.
            # So each neuron prefetches some of the rows for a later block.
            i = n
            while i < inputs:
                later = item(rows, i) * length + first_pixel + 2 * LANES
                prefetch(x, later)
                prefetch(x, later + 64)
                i += neurons

            overlap = filled(np.float32(0), LANES)
            i = 0
            while i < inputs:
                group_sum = filled(np.uint16(0), LANES)
                group_end = i + GROUP if i + GROUP < inputs else inputs
                while i < group_end:
                    value = load(scaled, i * LANES, LANES)
                    weight = item(weights, n * inputs + i)
                    group_sum = group_sum + if_less(value, weight, value, weight)
                    i += 1
                overlap += converted(group_sum, np.float32)

            # The sums are whole numbers, so "less than 1" means 0.
            result = overlap
            weight_size = item(weight_sizes, n) if weight_sizes.size else np.float32(-1)
            if weight_size == 0:  # a vector of zeros is like another one, and like nothing else
                result = if_less(size, 1, 1, 0)
            elif weight_size > 0:
                smaller_size = if_less(size, weight_size, size, weight_size)
                denominator = smaller_size * (size + weight_size - overlap)
                coincidence = overlap * overlap / if_less(denominator, 1, 1, denominator)
                result = if_less(coincidence, 1, coincidence, 1)
            store(totals, n * pixels + start, result)


@kernel
def finish(totals: np.ndarray, weight_sizes: np.ndarray, kind: int, strictness: float) -> None:
    """In place, from the overlaps and sizes of `compare_bytes` to any similarity."""
    sizes = totals[len(weight_sizes)]
    buffers = np.empty((2, BLOCK), np.float32)
    overlap = buffers[0]
    spare = buffers[1]
    for start in range(0, len(sizes), BLOCK):
        size = sizes[start:]
        for n in range(len(weight_sizes)):
            target = totals[n, start : start + BLOCK]
            for p in range(len(target)):
                overlap[p] = target[p]
            _from_sums(overlap, overlap, size, weight_sizes[n], kind, strictness, spare, target)


@lean_kernel
def inner_product(x: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """``weights @ x``, but not by BLAS, whose order of summation changes with the pixel count."""
    pixels = np.uint64(x.shape[1])
    block = np.uint64(4 * BLOCK)
    for start in range(np.uint64(0), pixels, block):
        stop = min(start + block, pixels)
        for n in range(len(weights)):
            target = out[n]
            for p in range(start, stop):
                target[p] = 0
            for i in range(len(x)):
                row = x[i]
                weight = weights[n, i]
                for p in range(start, stop):
                    target[p] += row[p] * weight


@lean_part
def _smaller(a: Real, b: Real) -> Real:
    return a if a < b else b  # one instruction; the built-in min also looks for NaN


@kernel
def _from_sums(
    overlap: np.ndarray,
    signed: np.ndarray,
    size: np.ndarray,
    weight_size: float,
    kind: int,
    strictness: float,
    jaccard: np.ndarray,
    out: np.ndarray,
) -> None:
    """One neuron's similarity to `len(out)` pixels. `jaccard` is work space."""
    count = len(out)
    zero = np.float32(0)
    unity = np.float32(1)
    if weight_size == 0:  # a vector of zeros is like another one, and like nothing else
        for p in range(count):
            out[p] = unity if size[p] == 0 else zero
        return
    if kind == JACCARD:
        out[:] = 1
    else:
        for p in range(count):
            smaller_size = _smaller(size[p], weight_size)
            out[p] = _smaller(overlap[p] / smaller_size, unity) if smaller_size > 0 else zero
    if kind == INTERIORITY:
        return
    for p in range(count):
        jaccard[p] = _smaller(abs(signed[p]) / (size[p] + weight_size - overlap[p]), unity)
        out[p] = out[p] if signed[p] >= 0 else -out[p]
    if strictness == int(strictness) and strictness <= 16:
        for _ in range(int(strictness)):  # pow() does not vectorise
            for p in range(count):
                out[p] *= jaccard[p]
    else:
        for p in range(count):
            out[p] *= jaccard[p] ** strictness
