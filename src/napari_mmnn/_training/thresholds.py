"""The threshold with the best balanced accuracy."""

from typing import Literal, NamedTuple

import numpy as np

from napari_mmnn._compile import kernel


class Cut(NamedTuple):
    accuracy: float
    cut: float
    orientation: Literal[1, -1]


def best_cut(
    evidence: np.ndarray, truth: np.ndarray, shares: np.ndarray, may_invert: bool = True
) -> Cut:
    """For (outputs, n) evidence. `truth` is 0 for background, and `shares` weigh the pixels."""
    accuracy, cut, inverted = best_cuts(evidence[:, None], truth, shares, may_invert)[0].tolist()
    return Cut(accuracy, cut, -1 if inverted else 1)


def best_cuts(
    evidence: np.ndarray, truth: np.ndarray, shares: np.ndarray, may_invert: bool
) -> np.ndarray:
    """For (outputs, networks, n) evidence: (networks, 3) accuracy, cut, and whether to invert."""
    single = len(evidence) == 1
    strongest = np.ascontiguousarray(evidence[0] if single else evidence.max(axis=0), np.float32)
    right = np.tile(truth == 1, (len(strongest), 1)) if single else evidence.argmax(0) + 1 == truth
    found = np.empty((len(strongest), 3))
    below = np.where(truth == 0, shares, 0)
    _scan(strongest, _order(strongest), right, shares, below, single and may_invert, found)
    return found


def _order(values: np.ndarray) -> np.ndarray:
    """argsort along rows, several times sooner: each float's bits are sorted with its index."""
    bits = values.view(np.int32)
    keys = (bits ^ (bits >> 31) & 0x7FFFFFFF).astype(np.int64) << 32
    keys |= np.arange(values.shape[1])
    keys.sort()
    return keys.astype(np.int32)


@kernel
def _scan(
    values: np.ndarray,
    order: np.ndarray,
    right_above: np.ndarray,
    shares: np.ndarray,
    won_below: np.ndarray,
    may_invert: bool,
    found: np.ndarray,
) -> None:
    """Raise the cut past one pixel at a time."""
    for row in range(len(values)):
        accuracy, best, count = 0.0, -1.0, len(shares)
        for p in range(count):
            accuracy += shares[p] * right_above[row, p]
        lower = values[row, order[row, 0]] - 2e-3
        for rank in range(count + 1):
            p = order[row, min(rank, count - 1)]
            upper = values[row, p] + (2e-3 if rank == count else 0.0)
            inverted = may_invert and accuracy < 0.5 - 1e-9
            merit = 1 - accuracy if inverted else accuracy
            if merit > best + 1e-12 and upper > lower:  # there is no cut between equal values
                best = merit
                found[row, 0], found[row, 1], found[row, 2] = merit, (lower + upper) / 2, inverted
            accuracy += won_below[p] - shares[p] * right_above[row, p]
            lower = upper
