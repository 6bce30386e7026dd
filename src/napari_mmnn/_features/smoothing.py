"""Edge-aware smoothing of class scores, within each plane."""

import numpy as np

from napari_mmnn._compile import kernel


@kernel
def blend(
    scores: np.ndarray, guides: np.ndarray, jump: int, tolerance: float, out: np.ndarray
) -> None:
    """[1 2 1] along one axis of flat planes; a neighbour counts less where `guides` differ.

    Its weight is halved at a difference of `tolerance`, summed over the guides.
    """
    count = scores.shape[1] - jump
    weights = np.zeros(count, np.float32)
    for guide in guides:
        ahead = guide[jump:]
        for p in range(count):
            weights[p] += abs(np.float32(ahead[p]) - np.float32(guide[p]))
    one, scale = np.float32(1), np.float32(1 / tolerance**2)
    for p in range(count):
        weights[p] = one / (one + weights[p] * weights[p] * scale)
    onward = weights[jump:]
    for k in range(len(scores)):
        before, here, after, target = (
            scores[k],
            scores[k, jump:],
            scores[k, 2 * jump :],
            out[k, jump:],
        )
        for p in range(count - jump):
            total = (here[p] + here[p]) + (weights[p] * before[p] + onward[p] * after[p])
            target[p] = total / (np.float32(2) + weights[p] + onward[p])
