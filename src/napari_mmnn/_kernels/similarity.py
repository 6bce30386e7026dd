"""Compiled layers. Inputs are (inputs, pixels), so every inner loop runs along pixels.

Each kernel takes `weights` already multiplied by the gains, and `scales`, which is the gain of
each input for each neuron (0 where they are not connected).
"""

from typing import Any

import numpy as np

from napari_mmnn._kernels.compile import aligned, kernel, lean_kernel, lean_part
from napari_mmnn._kernels.lanes import converted, filled, if_less, item, load, prefetch, store

COINCIDENCE, JACCARD, INTERIORITY = 0, 1, 2
BLOCK = 256  # pixels whose sums stay in the first-level cache
LANES = 128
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


def room_for_bytes(inputs: int) -> np.ndarray:
    """The `scaled` of `compare_bytes`, starting on a cache line."""
    room = np.empty((inputs + 1) * LANES, np.uint16)
    return room[-room.ctypes.data % 64 // 2 :]


@lean_kernel
def compare_bytes(
    x: np.ndarray,
    offset: int,
    rows: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray,
    weight_sizes: np.ndarray,
    scaled: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Each neuron's overlap with 8-bit features, then their size, into the rows of `totals`.

    Given any `weight_sizes`, overlaps go on to the coincidence of strictness 1. It reads `rows` of
    `x` from the pixel `offset`, and needs LANES pixels or more. It works in 16-bit integers: the
    `scale` of any GROUP of rows sums to at most 65535.
    """
    inputs, neurons, pixels = len(rows), len(weights), totals.shape[1]
    length = x.shape[1]
    for block in range(0, pixels, LANES):
        start = block if block + LANES < pixels else pixels - LANES
        size, i = filled(np.float32(0), LANES), 0
        while i < inputs:
            sums, end = filled(np.uint16(0), LANES), i + GROUP if i + GROUP < inputs else inputs
            while i < end:
                codes = converted(
                    load(x, item(rows, i) * length + offset + start, LANES), np.uint16
                )
                gain = item(scale, i)
                value = codes * (gain >> 8) + ((codes * (gain & 255)) >> 8)
                store(scaled, i * LANES, value)
                sums, i = sums + value, i + 1
            size += converted(sums, np.float32)
        store(totals, neurons * pixels + start, size)
        for n in range(neurons):
            # The processor cannot follow so many rows by itself, and takes few requests at once.
            ahead = n
            while ahead < inputs:
                soon = item(rows, ahead) * length + offset + start + 2 * LANES
                prefetch(x, soon)
                prefetch(x, soon + 64)
                ahead += neurons
            shared, i = filled(np.float32(0), LANES), 0
            while i < inputs:
                sums, end = filled(np.uint16(0), LANES), i + GROUP if i + GROUP < inputs else inputs
                while i < end:
                    value, weight = load(scaled, i * LANES, LANES), item(weights, n * inputs + i)
                    sums, i = sums + if_less(value, weight, value, weight), i + 1
                shared += converted(sums, np.float32)
            # Sums are whole numbers, so one below 1 is 0. A zero vector is like another alone.
            own = item(weight_sizes, n) if weight_sizes.size else np.float32(-1)
            if own == 0:
                shared = if_less(size, 1, 1, 0)
            elif own > 0:
                below = if_less(size, own, size, own) * (size + own - shared)
                alike = shared * shared / if_less(below, 1, 1, below)
                shared = if_less(alike, 1, alike, 1)
            store(totals, n * pixels + start, shared)


@kernel
def finish(totals: np.ndarray, weight_sizes: np.ndarray, kind: int, strictness: float) -> None:
    """In place, from the unfinished sums of `compare_bytes` to any similarity."""
    size, spare = totals[len(weight_sizes)], np.empty((2, BLOCK), np.float32)
    for start in range(0, len(size), BLOCK):
        for n in range(len(weight_sizes)):
            target, shared = totals[n, start : start + BLOCK], spare[0]
            for p in range(len(target)):
                shared[p] = target[p]
            _finish(
                shared, shared, size[start:], weight_sizes[n], kind, strictness, spare[1], target
            )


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


@lean_kernel
def inner_product(x: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Not BLAS, whose order of summation changes with the number of pixels."""
    pixels, block = np.uint64(x.shape[1]), np.uint64(4 * BLOCK)
    for start in range(np.uint64(0), pixels, block):
        stop = min(start + block, pixels)
        for n in range(len(weights)):
            target = out[n]
            for p in range(start, stop):
                target[p] = 0
            for i in range(len(x)):
                row, weight = x[i], weights[n, i]
                for p in range(start, stop):
                    target[p] += row[p] * weight


@lean_part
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
