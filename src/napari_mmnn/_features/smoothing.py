"""Edge-aware smoothing of class scores, within each plane."""

import numpy as np

from napari_mmnn._compile import lean_kernel

f32 = np.float32
u64 = np.uint64


def blend(
    scores: np.ndarray, guides: np.ndarray, jump: int, tolerance: float, out: np.ndarray
) -> None:
    """[1 2 1] along one axis of flat planes; a neighbour counts less where `guides` differ.

    Its weight is halved at a difference of `tolerance`, summed over the guides.
    """
    _blend(scores, _links(guides, jump, tolerance), u64(jump), out)


def spread_back(shares: np.ndarray, guides: np.ndarray, jump: int, tolerance: float) -> np.ndarray:
    """The transpose of `blend`: from the outputs' shares in a sum to those of the inputs."""
    links = np.pad(_links(guides, jump, tolerance), jump)
    before, after = links[:-jump], links[jump:]
    parts = np.pad(shares / (2 + before + after), jump)
    return np.asarray(
        2 * parts[jump:-jump] + before * parts[: -2 * jump] + after * parts[2 * jump :]
    )


def _links(guides: np.ndarray, jump: int, tolerance: float) -> np.ndarray:
    """The weight between each pixel and the one `jump` further on."""
    weights = np.zeros(guides.shape[1] - jump, f32)
    _weigh(guides, u64(jump), f32(1 / tolerance**2), weights)
    return weights


@lean_kernel
def _weigh(guides: np.ndarray, jump: u64, scale: f32, weights: np.ndarray) -> None:
    for k in range(len(guides)):
        for p in range(u64(len(weights))):
            weights[p] += abs(f32(guides[k, p + jump]) - f32(guides[k, p]))
    for p in range(len(weights)):
        weights[p] = f32(1) / (f32(1) + weights[p] * weights[p] * scale)


@lean_kernel
def _blend(scores: np.ndarray, weights: np.ndarray, jump: u64, out: np.ndarray) -> None:
    for k in range(len(scores)):
        for p in range(jump, u64(len(weights))):
            before, after, here = weights[p - jump], weights[p], scores[k, p]
            total = (here + here) + (before * scores[k, p - jump] + after * scores[k, p + jump])
            out[k, p] = total / (f32(2) + before + after)
