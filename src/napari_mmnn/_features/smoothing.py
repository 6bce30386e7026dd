"""Edge-aware smoothing of class scores, within each plane.

A pass is [1 2 1] along one axis of flat planes, with taps a jump apart. A neighbour counts less
where the 8-bit guides differ: half, where their differences sum to the pass's tolerance.
"""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._compile import lean_kernel
from napari_mmnn._lanes import converted, filled, if_less, load, store

Passes = Sequence[tuple[int, float]]
"""Each one's jump and tolerance."""

_LANES = 32
_CHUNK = 2048  # pixels whose links stay in the first-level cache
f32 = np.float32


def smoothed(scores: np.ndarray, guides: np.ndarray, passes: Passes) -> np.ndarray:
    """Of (classes, pixels) `scores`; of no use within the sum of the jumps from either end."""
    count = scores.shape[1]
    planes = np.zeros((2, len(scores), count + _LANES), f32)
    planes[0, :, :count] = scores
    jumps = np.array([jump for jump, _ in passes])
    scales = np.array([1 / tolerance**2 for _, tolerance in passes], f32)
    _blend(planes, _padded(guides), jumps, scales, np.empty(count + _LANES, f32))
    return planes[len(passes) % 2, :, :count]


def spread_back(shares: np.ndarray, guides: np.ndarray, passes: Passes) -> np.ndarray:
    """The transpose of `smoothed`: from the outputs' shares in a sum to those of the inputs."""
    count, guides = len(shares), _padded(guides)
    for jump, tolerance in reversed(passes):
        links = np.zeros(count + jump + _LANES, f32)
        _link(guides, jump, f32(1 / tolerance**2), 0, count - jump, links[jump:])
        links[count:] = 0
        parts = shares / (2 + links[:count] + links[jump : count + jump])
        shares = 2 * parts
        shares[jump:] += links[jump:count] * parts[:-jump]
        shares[:-jump] += links[jump:count] * parts[jump:]
    return shares


def _padded(guides: np.ndarray) -> np.ndarray:
    """The kernels go on to the end of a whole vector."""
    padded = np.zeros((len(guides), guides.shape[1] + _LANES), np.uint8)
    padded[:, :-_LANES] = guides
    return padded


@lean_kernel
def _link(
    guides: np.ndarray, jump: int, scale: f32, start: int, stop: int, links: np.ndarray
) -> None:
    """The weight between each pixel and the one `jump` further on."""
    p = start
    while p < stop:
        apart, at = filled(np.uint16(0), _LANES), p  # 256 channels of 255 fit
        while at < guides.size:
            a, b = load(guides, at, _LANES), load(guides, at + jump, _LANES)
            apart += converted(if_less(a, b, b, a) - if_less(a, b, a, b), np.uint16)
            at += guides.shape[1]
        edge = converted(apart, f32)
        store(links, p, 1 / (1 + edge * edge * scale))
        p += _LANES


@lean_kernel
def _blend(
    planes: np.ndarray, guides: np.ndarray, jumps: np.ndarray, scales: np.ndarray, links: np.ndarray
) -> None:
    """From one of the two sets of `planes` to the other, and back."""
    for turn in range(len(jumps)):
        jump, scores, out = jumps[turn], planes[turn & 1], planes[1 - (turn & 1)]
        end = scores.shape[1] - _LANES - jump
        for start in range(0, end, _CHUNK):
            stop = min(start + _CHUNK, end)
            _link(guides, jump, scales[turn], start, stop, links)
            for k in range(len(scores)):
                p = max(start, jump)
                while p < stop:
                    at = k * scores.shape[1] + p
                    before, after = load(links, p - jump, _LANES), load(links, p, _LANES)
                    here = load(scores, at, _LANES)
                    sides = before * load(scores, at - jump, _LANES)
                    sides += after * load(scores, at + jump, _LANES)
                    store(out, at, ((here + here) + sides) / (2 + before + after))
                    p += _LANES
