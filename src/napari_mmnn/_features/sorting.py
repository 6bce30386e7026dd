"""Sorting the neighbourhoods of many pixels at once, with no branches.

A sorting network is bound by its stores. So it moves sorted blocks of four values, which
two at a time are merged in registers, and not single values.
"""

from functools import cache
from typing import Any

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
def _ordered(a: Any, b: Any) -> tuple[Any, Any]:
    return (a if a < b else b), (a if a > b else b)


@kernel
def _sort_block(block: np.ndarray) -> None:
    for p in range(LANES):
        a, b = _ordered(block[p], block[p + LANES])
        c, d = _ordered(block[p + 2 * LANES], block[p + 3 * LANES])
        block[p], c = _ordered(a, c)
        b, block[p + 3 * LANES] = _ordered(b, d)
        block[p + LANES], block[p + 2 * LANES] = _ordered(b, c)


@kernel
def _merge_blocks(low: np.ndarray, high: np.ndarray) -> None:
    for p in range(LANES):
        a, e = _ordered(low[p], high[p])
        b, f = _ordered(low[p + LANES], high[p + LANES])
        c, g = _ordered(low[p + 2 * LANES], high[p + 2 * LANES])
        d, h = _ordered(low[p + 3 * LANES], high[p + 3 * LANES])
        c, e = _ordered(c, e)
        d, f = _ordered(d, f)
        low[p], high[p + 3 * LANES] = a, h
        low[p + LANES], low[p + 2 * LANES] = _ordered(b, c)
        low[p + 3 * LANES], high[p] = _ordered(d, e)
        high[p + LANES], high[p + 2 * LANES] = _ordered(f, g)
