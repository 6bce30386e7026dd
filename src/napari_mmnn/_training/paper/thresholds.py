"""The threshold with the best balanced accuracy."""

from typing import Literal, NamedTuple

import numpy as np

from napari_mmnn._kernels.compile import kernel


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
    results = np.empty((len(strongest), 3))
    below = np.where(truth == 0, shares, 0)
    _scan(strongest, right, shares, below, single and may_invert, results)
    return results


@kernel
def _order(values: np.ndarray) -> np.ndarray:
    """A radix argsort of float32: a landscape sorts ten thousand rows, and NumPy's is slower."""
    count = len(values)
    keys = values.view(np.uint32).copy()
    starts = np.zeros((4, 257), np.uint32)
    for p in range(count):
        # So that the bits order as the numbers do.
        keys[p] ^= 0xFFFFFFFF if keys[p] >> 31 else 0x80000000
        for byte in range(4):
            starts[byte, (keys[p] >> 8 * byte & 255) + 1] += 1
    order, spare = np.arange(count).astype(np.uint32), np.empty(count, np.uint32)
    for byte in range(4):
        for k in range(256):
            starts[byte, k + 1] += starts[byte, k]
        for index in order:
            digit = keys[index] >> 8 * byte & 255
            spare[starts[byte, digit]] = index
            starts[byte, digit] += 1
        order, spare = spare, order
    return order


@kernel
def _scan(
    values: np.ndarray,
    right_above: np.ndarray,
    shares: np.ndarray,
    won_below: np.ndarray,
    may_invert: bool,
    results: np.ndarray,
) -> None:
    """Fills `results` by a sweep over the sorted values, as for a ROC curve.

    With the cut below all values, the pixels in `right_above` are right. As the cut passes a pixel,
    that pixel becomes background: the accuracy gains its `won_below`, and loses what it had.
    """
    for row in range(len(values)):
        order = _order(values[row])
        accuracy = 0.0
        best = -1.0
        count = len(shares)
        for p in range(count):
            accuracy += shares[p] * right_above[row, p]
        lower = values[row, order[0]] - 2e-3
        for rank in range(count + 1):
            p = order[min(rank, count - 1)]
            upper = values[row, p] + (2e-3 if rank == count else 0.0)
            inverted = may_invert and accuracy < 0.5 - 1e-9
            merit = 1 - accuracy if inverted else accuracy
            if merit > best + 1e-12 and upper > lower:  # there is no cut between equal values
                best = merit
                results[row, 0] = merit
                results[row, 1] = (lower + upper) / 2
                results[row, 2] = inverted
            accuracy += won_below[p] - shares[p] * right_above[row, p]
            lower = upper
