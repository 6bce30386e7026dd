"""Sorting the neighbourhoods of many pixels at once, with no branches.

A sorting network is a fixed list of pairs to put in order, so all pixels can follow it side by
side. Its speed is limited by its writes to memory. So its elements are sorted blocks of four
values, and "putting a pair in order" merges two blocks in the processor's registers.
"""

from functools import cache

import numpy as np

from napari_mmnn._kernels.compile import kernel

LANES = 128  # pixels sorted side by side; at radius 4 they fit the first-level cache
BLOCK = 4


@cache
def sorting_network(count: int) -> np.ndarray:
    """(n, 2) pairs to put in order, one after another: Batcher's odd-even merge sort."""
    pairs = []
    run = 1
    while run < count:
        gap = run
        while gap:
            for first in range(gap % run, count - gap, 2 * gap):
                for a in range(first, min(first + gap, count - gap)):
                    if a // (2 * run) == (a + gap) // (2 * run):
                        pairs.append((a, a + gap))
            gap //= 2
        run *= 2
    return np.array(pairs, np.uint64).reshape(-1, 2)


@kernel
def sort_lanes(blocks: np.ndarray, network: np.ndarray) -> None:
    """Sort each lane of (blocks, BLOCK × LANES) values, by the network for so many blocks."""
    for k in range(len(blocks)):
        _sort_block(blocks[k])
    for k in range(len(network)):
        _merge_blocks(blocks[network[k, 0]], blocks[network[k, 1]])


@kernel
def _ordered(a: float, b: float) -> tuple[float, float]:
    """The smaller, then the larger."""
    return (a if a < b else b), (a if a > b else b)


@kernel
def _sort_block(block: np.ndarray) -> None:
    """Sorts four values with five comparisons."""
    for p in range(LANES):
        a, b = _ordered(block[p], block[p + LANES])
        c, d = _ordered(block[p + 2 * LANES], block[p + 3 * LANES])
        block[p], c = _ordered(a, c)
        b, block[p + 3 * LANES] = _ordered(b, d)
        block[p + LANES], block[p + 2 * LANES] = _ordered(b, c)


@kernel
def _merge_blocks(low: np.ndarray, high: np.ndarray) -> None:
    """Batcher's merge of two sorted blocks: `low` gets the four smallest values, in order."""
    for p in range(LANES):
        a, e = _ordered(low[p], high[p])
        b, f = _ordered(low[p + LANES], high[p + LANES])
        c, g = _ordered(low[p + 2 * LANES], high[p + 2 * LANES])
        d, h = _ordered(low[p + 3 * LANES], high[p + 3 * LANES])
        c, e = _ordered(c, e)
        d, f = _ordered(d, f)
        low[p] = a
        high[p + 3 * LANES] = h
        low[p + LANES], low[p + 2 * LANES] = _ordered(b, c)
        low[p + 3 * LANES], high[p] = _ordered(d, e)
        high[p + LANES], high[p + 2 * LANES] = _ordered(f, g)
