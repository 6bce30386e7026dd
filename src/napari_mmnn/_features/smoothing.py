"""Edge-aware smoothing of class scores, within each plane.

A pass is [1 2 1] along one axis of flat planes, with taps a jump apart. A neighbour counts less
where the 8-bit guides differ: half, where their differences sum to the pass's tolerance.
"""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._kernels.compile import lean_kernel
from napari_mmnn._kernels.lanes import converted, filled, if_less, load, store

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
    _blend(planes, _padded(guides), *_as_arrays(passes), np.empty(count + _LANES, f32))
    return planes[len(passes) % 2, :, :count]


def spread_back(shares: np.ndarray, guides: np.ndarray, passes: Passes) -> np.ndarray:
    """The transpose of `smoothed`: from the outputs' shares in a sum to those of the inputs."""
    count, guides = len(shares), _padded(guides)
    for jump, tolerance in reversed(passes):
        links = np.zeros(count + jump + _LANES, f32)
        _blend(np.empty((2, 0, 0), f32), guides, *_as_arrays([(jump, tolerance)]), links[jump:])
        links[count:] = 0
        parts = shares / (2 + links[:count] + links[jump : count + jump])
        shares = 2 * parts
        shares[jump:] += links[jump:count] * parts[:-jump]
        shares[:-jump] += links[jump:count] * parts[jump:]
    return shares


def _as_arrays(passes: Passes) -> tuple[np.ndarray, np.ndarray]:
    scales = [1 / tolerance**2 for _, tolerance in passes]
    return np.array([jump for jump, _ in passes]), np.array(scales, f32)


def _padded(guides: np.ndarray) -> np.ndarray:
    """The kernels go on to the end of a whole vector."""
    padded = np.zeros((len(guides), guides.shape[1] + _LANES), np.uint8)
    padded[:, :-_LANES] = guides
    return padded


@lean_kernel
def _blend(
    planes: np.ndarray, guides: np.ndarray, jumps: np.ndarray, scales: np.ndarray, links: np.ndarray
) -> None:
    """From one of the two sets of `planes` to the other, and back.

    `links` is left with the last pass's weight between each pixel and the one a jump further on.
    """
    length, source, target = guides.shape[1], 0, planes.size >> 1
    for turn in range(len(jumps)):
        jump, scale, start = jumps[turn], scales[turn], 0
        end = length - _LANES - jump
        while start < end:
            p, stop = start, start + _CHUNK if start + _CHUNK < end else end
            while p < stop:
                apart, at = filled(np.uint16(0), _LANES), p  # 256 channels of 255 fit
                while at < guides.size:
                    a, b = load(guides, at, _LANES), load(guides, at + jump, _LANES)
                    apart += converted(if_less(a, b, b, a) - if_less(a, b, a, b), np.uint16)
                    at += length
                edge = converted(apart, f32)
                store(links, p, 1 / (1 + edge * edge * scale))
                p += _LANES
            p = start if start > jump else jump
            while p < stop:
                before, after, at = load(links, p - jump, _LANES), load(links, p, _LANES), p
                while at < source + target:
                    here = load(planes, source + at, _LANES)
                    sides = before * load(planes, source + at - jump, _LANES)
                    sides += after * load(planes, source + at + jump, _LANES)
                    store(planes, target + at, ((here + here) + sides) / (2 + before + after))
                    at += length
                p += _LANES
            start = stop
        source, target = target, source
