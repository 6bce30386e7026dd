"""Compiled separable filters with holes (à trous), on volumes laid out flat.

A neighbour along any axis is a fixed jump away in the flat array, so a filter is one long
vector loop over a range. Values that wrap around a row's end land in the halo, never in the tile.
"""

import numpy as np

from napari_mmnn._compile import Integer, aligned, kernel

CHUNK = 2048  # what passes from the Y filter to the X filter stays in the first-level cache
BLUR, GREATEST, LEAST = np.arange(3)  # not Python's: numba would compile a copy for each


@kernel
def spread(
    how: Integer,
    source: np.ndarray,
    target: np.ndarray,
    spare: np.ndarray,
    jumps: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """One level: [1 4 6 4 1] / 16, or the extreme of three, along each axis."""
    along_z, along_y, along_x = jumps[0], jumps[1], jumps[2]
    taps = 2 if how == BLUR else 1
    if along_z:
        extra = taps * (along_y + along_x)
        _along(how, source, start - extra, along_z, spare[start - extra : stop + extra])
        source = spare
    extra = taps * along_x
    between = aligned(CHUNK + 2 * extra).view(source.dtype)
    for first in range(start, stop, CHUNK):
        count = min(CHUNK, stop - first)
        _along(how, source, first - extra, along_y, between[: count + 2 * extra])
        _along(how, between, extra, along_x, target[first : first + count])


@kernel
def _along(how: Integer, source: np.ndarray, first: int, jump: int, out: np.ndarray) -> None:
    before, here, after = source[first - jump :], source[first:], source[first + jump :]
    if how == BLUR:
        far_before, far_after = source[first - 2 * jump :], source[first + 2 * jump :]
        for p in range(len(out)):
            out[p] = (
                (far_before[p] + far_after[p]) * np.float32(1 / 16)
                + (before[p] + after[p]) * np.float32(4 / 16)
                + here[p] * np.float32(6 / 16)
            )
    elif how == GREATEST:
        for p in range(len(out)):
            side = before[p] if before[p] > after[p] else after[p]
            out[p] = side if side > here[p] else here[p]
    else:
        for p in range(len(out)):
            side = before[p] if before[p] < after[p] else after[p]
            out[p] = side if side < here[p] else here[p]


@kernel
def slope(
    source: np.ndarray, jumps: np.ndarray, scales: np.ndarray, start: int, out: np.ndarray
) -> None:
    """The gradient's magnitude. `scales` turns each axis's step into the level's unit length."""
    out[:] = 0
    for axis in range(3):
        if jumps[axis]:
            before, after = source[start - jumps[axis] :], source[start + jumps[axis] :]
            scale = scales[axis]
            for p in range(len(out)):
                change = (after[p] - before[p]) * scale
                out[p] += change * change
    for p in range(len(out)):
        out[p] = np.sqrt(out[p])


@kernel
def curvature(
    source: np.ndarray,
    jumps: np.ndarray,
    scales: np.ndarray,
    start: int,
    mean: np.ndarray,
    deviation: np.ndarray,
) -> None:
    """The mean and the standard deviation of the Hessian's eigenvalues, with no eigensolver.

    In a plane the two eigenvalues are exactly mean ± deviation.
    """
    mean[:] = 0
    deviation[:] = 0
    here = source[start:]
    axes = 0
    for a in range(3):
        if not jumps[a]:
            continue
        axes += 1
        before, after = source[start - jumps[a] :], source[start + jumps[a] :]
        scale = scales[a] * scales[a]
        for p in range(len(mean)):
            bend = ((before[p] + after[p]) - (here[p] + here[p])) * scale
            mean[p] += bend
            deviation[p] += bend * bend
        for b in range(a):
            if not jumps[b]:
                continue
            same, across = jumps[a] + jumps[b], jumps[a] - jumps[b]
            c0, c1 = source[start - same :], source[start + same :]
            c2, c3 = source[start - across :], source[start + across :]
            scale = scales[a] * scales[b] * np.float32(0.25)
            for p in range(len(mean)):
                twist = ((c0[p] + c1[p]) - (c2[p] + c3[p])) * scale
                deviation[p] += np.float32(2) * twist * twist
    share = np.float32(1 / max(axes, 1))
    for p in range(len(mean)):
        mean[p] *= share
        variance = deviation[p] * share - mean[p] * mean[p]
        deviation[p] = np.sqrt(variance if variance > 0 else np.float32(0))
