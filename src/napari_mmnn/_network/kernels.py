"""Compiled layers. Inputs are (inputs, pixels), so every inner loop runs along pixels.

Each kernel takes `weights` already multiplied by the gains, and `scales`, which is the gain of
each input for each neuron (0 where they are not connected).
"""

from typing import Any

import numpy as np

from napari_mmnn._compile import aligned, kernel

COINCIDENCE, JACCARD, INTERIORITY = 0, 1, 2
BLOCK = 256  # pixels whose sums stay in the first-level cache
GROUP = 32


@kernel
def compare_unsigned(
    x: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray,
    kind: int,
    strictness: float,
    out: np.ndarray,
) -> bool:
    """For no negative weight and no mask. It gives up, returning False, at a negative input.

    `weights` and `scale` are padded with zeros to a multiple of four inputs. It adds in the
    order of `compare_signed`, so it does not matter which of the two a tile's values select.
    """
    inputs, pixels = x.shape
    neurons = len(out)
    rows = aligned((neurons + 7) * BLOCK).reshape(-1, BLOCK)
    scaled, size, scratch, lowest, overlap = rows[:4], rows[4], rows[5], rows[6], rows[7:]
    a, b, c, d = scaled[0], scaled[1], scaled[2], scaled[3]
    weight_sizes = weights.sum(axis=1)
    for start in range(0, pixels, BLOCK):
        count = min(BLOCK, pixels - start)
        first = np.uint64(start)
        rows[:] = 0
        for i in range(0, inputs, 4):
            for lane in range(4):
                row, gain = min(i + lane, inputs - 1), scale[i + lane]
                for p in range(count):
                    scaled[lane, p] = x[row, first + np.uint64(p)] * gain
            for p in range(BLOCK):
                size[p] = size[p] + a[p] + b[p] + c[p] + d[p]
                lowest[p] = _least(_least(lowest[p], a[p]), _least(_least(b[p], c[p]), d[p]))
            for n in range(neurons):
                wa, wb = weights[n, i], weights[n, i + 1]
                wc, wd = weights[n, i + 2], weights[n, i + 3]
                for p in range(BLOCK):
                    total = overlap[n, p] + _least(a[p], wa) + _least(b[p], wb)
                    overlap[n, p] = total + _least(c[p], wc) + _least(d[p], wd)
        if lowest.min() < 0:
            return False
        for n in range(neurons):
            shared, target = overlap[n], out[n, start : start + count]
            _finish(shared, shared, size, weight_sizes[n], kind, strictness, scratch, target)
    return True


@kernel
def compare_bytes(
    x: np.ndarray,
    offset: int,
    rows: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray,
    kind: int,
    strictness: float,
    out: np.ndarray,
) -> None:
    """`compare_unsigned` for 8-bit features, in 16-bit integers: four times the work a cycle.

    It reads the `rows` of `x`, from the pixel `offset`. The `scale` of any GROUP of them sums to
    at most 65535, so their sums cannot overflow.
    """
    inputs, pixels = len(rows), out.shape[1]
    neurons, block = len(out), 2 * BLOCK
    totals = aligned((neurons + 2) * block).reshape(-1, block)
    short = aligned((neurons + 5) * block // 2).view(np.uint16).reshape(-1, block)
    scaled, sums = short[:4], short[4:]
    a, b, c, d = scaled[0], scaled[1], scaled[2], scaled[3]
    weight_sizes = weights.sum(axis=1).astype(np.float32)
    for start in range(0, pixels, block):
        count = min(block, pixels - start)
        first = np.uint64(offset + start)
        totals[:] = 0
        for group in range(0, inputs, GROUP):
            sums[:] = 0
            for i in range(group, min(group + GROUP, inputs), 4):
                for lane in range(4):
                    row = rows[i + lane]
                    high, low = np.uint16(scale[i + lane] >> 8), np.uint16(scale[i + lane] & 255)
                    for p in range(count):  # value × scale / 256, without leaving 16 bits
                        value = x[row, first + np.uint64(p)]
                        scaled[lane, p] = value * high + (np.uint16(value * low) >> 8)
                for p in range(block):
                    sums[neurons, p] += a[p] + b[p] + c[p] + d[p]
                for n in range(neurons):
                    wa, wb = weights[n, i], weights[n, i + 1]
                    wc, wd = weights[n, i + 2], weights[n, i + 3]
                    for p in range(block):
                        sums[n, p] += min(a[p], wa) + min(b[p], wb) + min(c[p], wc) + min(d[p], wd)
            for n in range(neurons + 1):
                for p in range(block):
                    totals[n, p] += np.float32(sums[n, p])
        size, scratch = totals[neurons], totals[neurons + 1]
        for n in range(neurons):
            shared, target = totals[n], out[n, start : start + count]
            _finish(shared, shared, size, weight_sizes[n], kind, strictness, scratch, target)


@kernel
def compare_signed(
    x: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    kind: int,
    strictness: float,
    out: np.ndarray,
) -> None:
    inputs, pixels = x.shape
    sums = np.empty((4, BLOCK), out.dtype)
    overlap, signed, size, scratch = sums[0], sums[1], sums[2], sums[3]
    weight_sizes = np.abs(weights).sum(axis=1)
    for start in range(0, pixels, BLOCK):
        count = min(BLOCK, pixels - start)
        first = np.uint64(start)
        for n in range(len(weights)):
            sums[:] = 0
            for i in range(inputs):
                if scales[n, i] == 0:
                    continue
                magnitude = abs(weights[n, i])
                # The weight's sign moves to the input, which leaves one comparison a pixel.
                gain = -scales[n, i] if weights[n, i] < 0 else scales[n, i]
                for p in range(count):
                    value = x[i, first + np.uint64(p)] * gain
                    shared = _least(abs(value), magnitude)
                    size[p] += abs(value)
                    overlap[p] += shared
                    signed[p] += shared if value >= 0 else -shared
            target = out[n, start : start + count]
            _finish(overlap, signed, size, weight_sizes[n], kind, strictness, scratch, target)


@kernel
def inner_product(x: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Not BLAS, whose order of summation changes with the number of pixels."""
    for start in range(0, x.shape[1], 4 * BLOCK):
        for n in range(len(weights)):
            target = out[n, start : start + 4 * BLOCK]
            target[:] = 0
            for i in range(len(x)):
                row, weight = x[i, start : start + 4 * BLOCK], weights[n, i]
                for p in range(len(target)):
                    target[p] += row[p] * weight


@kernel
def _least(a: Any, b: Any) -> Any:
    return a if a < b else b  # one instruction; the built-in min also looks for NaN


@kernel
def _finish(
    overlap: np.ndarray,
    signed: np.ndarray,
    size: np.ndarray,
    weight_size: float,
    kind: int,
    strictness: float,
    jaccard: np.ndarray,
    out: np.ndarray,
) -> None:
    """From the sums to the similarity."""
    count = len(out)
    zero, one = np.float32(0), np.float32(1)
    if weight_size == 0:
        for p in range(count):
            out[p] = one if size[p] == 0 else zero
        return
    if kind == JACCARD:
        out[:] = 1
    else:
        for p in range(count):
            smaller = _least(size[p], weight_size)
            out[p] = _least(overlap[p] / smaller, one) if smaller > 0 else zero
    if kind == INTERIORITY:
        return
    for p in range(count):
        jaccard[p] = _least(abs(signed[p]) / (size[p] + weight_size - overlap[p]), one)
        out[p] = out[p] if signed[p] >= 0 else -out[p]
    if strictness == int(strictness) and strictness <= 16:
        for _ in range(int(strictness)):  # pow() does not vectorise
            for p in range(count):
                out[p] *= jaccard[p]
    else:
        for p in range(count):
            out[p] *= jaccard[p] ** strictness
