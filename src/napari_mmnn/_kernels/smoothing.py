"""Edge-aware smoothing of class scores within each plane: an à trous bilateral filter.

One pass is a [1 2 1] filter along one axis, whose taps lie a jump j apart. The link between two
pixels weakens as their 8-bit guide images differ:

    link(p) = 1 / (1 + (Σ |guide(p) - guide(p + j)| / tolerance)²)
    new(p) = (2 old(p) + link(p - j) old(p - j) + link(p) old(p + j)) / (2 + link(p - j) + link(p))

The sum Σ runs over the guides. The images are flattened, so a pass along Y is one whose jump is a
multiple of the width. A tap past a row's end wraps into the next row. The caller leaves a border as
wide as all steps together, and discards it, so wrapped values never reach a pixel that is used.
"""

from collections.abc import Sequence

import numpy as np

from napari_mmnn._kernels.compile import lean_kernel
from napari_mmnn._kernels.lanes import converted, filled, if_less, load, store

Passes = Sequence[tuple[int, float]]
"""Each pass's jump and tolerance."""

_LANES = 32
_CHUNK = 2048  # pixels whose links stay in the first-level cache


def smoothed(scores: np.ndarray, guides: np.ndarray, passes: Passes) -> np.ndarray:
    """(classes, pixels) `scores` after all passes, with (n, pixels) `guides`.

    The result is not valid within the sum of the jumps from either end.
    """
    pixels = scores.shape[1]
    buffers = np.zeros((2, len(scores), pixels + _LANES), np.float32)
    buffers[0, :, :pixels] = scores
    links = np.empty(pixels + _LANES, np.float32)
    _run_passes(buffers, _with_slack(guides), *_as_arrays(passes), links)
    return buffers[len(passes) % 2, :, :pixels]


def smoothed_transposed(weights: np.ndarray, guides: np.ndarray, passes: Passes) -> np.ndarray:
    """The transpose of `smoothed`, which is linear in the scores.

    From the (pixels,) `weights` of a sum over smoothed scores, it gives the weights of the same
    sum over the scores before smoothing.
    """
    pixels = len(weights)
    guides = _with_slack(guides)
    no_scores = np.empty((2, 0, 0), np.float32)
    for jump, tolerance in reversed(passes):
        # Shifted by a jump, so that links[p] leads back from p, and links[p + jump] forward.
        links = np.zeros(pixels + jump + _LANES, np.float32)
        _run_passes(no_scores, guides, *_as_arrays([(jump, tolerance)]), links[jump:])
        links[pixels:] = 0
        normalised = weights / (2 + links[:pixels] + links[jump : pixels + jump])
        weights = 2 * normalised
        weights[jump:] += links[jump:pixels] * normalised[:-jump]
        weights[:-jump] += links[jump:pixels] * normalised[jump:]
    return weights


def _as_arrays(passes: Passes) -> tuple[np.ndarray, np.ndarray]:
    """The jumps, and 1 / tolerance²."""
    jumps = np.array([jump for jump, _ in passes])
    scales = np.array([1 / tolerance**2 for _, tolerance in passes], np.float32)
    return jumps, scales


def _with_slack(guides: np.ndarray) -> np.ndarray:
    """Pads the guides, because vector loads read past the end."""
    padded = np.zeros((len(guides), guides.shape[1] + _LANES), np.uint8)
    padded[:, :-_LANES] = guides
    return padded


@lean_kernel
def _run_passes(
    buffers: np.ndarray,
    guides: np.ndarray,
    jumps: np.ndarray,
    scales: np.ndarray,
    links: np.ndarray,
) -> None:
    """`buffers` is (2, classes, length). Each pass reads one of the two, and writes the other.

    `links` is left with those of the last pass.
    """
    length = guides.shape[1]
    buffer_size = buffers.size >> 1
    source = 0
    for turn in range(len(jumps)):
        target = buffer_size - source
        jump = jumps[turn]
        scale = scales[turn]
        end = length - _LANES - jump
        start = 0
        while start < end:
            stop = start + _CHUNK if start + _CHUNK < end else end
            p = start
            while p < stop:
                difference = filled(np.uint16(0), _LANES)  # 256 guides of 255 fit in uint16
                at = p
                while at < guides.size:  # guide by guide
                    a = load(guides, at, _LANES)
                    b = load(guides, at + jump, _LANES)
                    difference += converted(if_less(a, b, b, a) - if_less(a, b, a, b), np.uint16)
                    at += length
                edge = converted(difference, np.float32)
                store(links, p, 1 / (1 + edge * edge * scale))
                p += _LANES
            p = start if start > jump else jump
            while p < stop:
                before = load(links, p - jump, _LANES)
                after = load(links, p, _LANES)
                at = p
                while at < buffer_size:  # class by class
                    here = load(buffers, source + at, _LANES)
                    sides = before * load(buffers, source + at - jump, _LANES)
                    sides += after * load(buffers, source + at + jump, _LANES)
                    store(buffers, target + at, ((here + here) + sides) / (2 + before + after))
                    at += length
                p += _LANES
            start = stop
        source = target
