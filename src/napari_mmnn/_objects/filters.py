"""Blurs and a distance transform whose value at a pixel does not depend on where the array starts.

So a tile with a wide enough halo gives exactly the values of the whole image. Arrays are
(Z, Y, X). A saved model's objects depend on the exact arithmetic here.
"""

import math

import numpy as np

from napari_mmnn._kernels.compile import kernel

# A box mean is summed in fixed point, because sums of integers are the same in any order.
_STEPS_PER_UNIT = 1024
_LARGEST_VALUE = 8  # fits in 16 bits at that resolution
_CACHED_PIXELS = 2048  # a stretch of the convolution that stays in the processor's first cache


def box_mean(values: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """float32 mean over the pixels within `reaches` along each axis that lie in the array.

    It uses running sums, so its time does not depend on the reach. Values are clipped to ±8.
    """
    fixed = _to_fixed_point(np.ascontiguousarray(values, np.float32).reshape(-1))
    for axis, (size, reach) in enumerate(zip(values.shape, reaches.tolist(), strict=True)):
        if size > 1 and reach:
            outer = math.prod(values.shape[:axis])
            if axis == 2:
                fixed = _mean_along_rows(fixed.reshape(outer, size), reach)
            else:
                fixed = _mean_across_rows(fixed.reshape(outer, size, -1), reach)
    means = np.multiply(fixed.reshape(values.shape), 1 / _STEPS_PER_UNIT, dtype=np.float32)
    return np.asarray(means)


@kernel
def _to_fixed_point(values: np.ndarray) -> np.ndarray:
    out = np.empty(len(values), np.int16)
    limit = np.float32(_LARGEST_VALUE)
    for k in range(len(values)):
        out[k] = np.int16(min(max(values[k], -limit), limit) * np.float32(_STEPS_PER_UNIT))
    return out


@kernel
def _mean_across_rows(values: np.ndarray, reach: int) -> np.ndarray:
    """The running mean along the middle axis of an (outer, length, inner) array."""
    out = np.empty_like(values)
    outer, length, inner = values.shape
    for a in range(outer):
        total = np.zeros(inner, np.int32)
        for b in range(-reach, length):
            if b + reach < length:
                for c in range(inner):
                    total[c] += values[a, b + reach, c]
            if b > reach:
                for c in range(inner):
                    total[c] -= values[a, b - reach - 1, c]
            if b >= 0:
                weight = np.float32(1 / (min(b + reach + 1, length) - max(b - reach, 0)))
                for c in range(inner):
                    out[a, b, c] = np.int16(np.float32(total[c]) * weight)
    return out


@kernel
def _mean_along_rows(values: np.ndarray, reach: int) -> np.ndarray:
    """The running mean along the last axis of a (rows, length) array, from cumulative sums."""
    out = np.empty_like(values)
    length = values.shape[1]
    weights = np.empty(length, np.float32)
    for b in range(length):
        weights[b] = 1 / (min(b + reach + 1, length) - max(b - reach, 0))
    # Three views of one padded cumulative sum: before the window, at the pixel, and at its end.
    behind = np.zeros(length + 2 * reach + 1, np.int64)
    cumulative = behind[reach + 1 :]
    ahead = behind[2 * reach + 1 :]
    for a in range(len(values)):
        total = 0
        for b in range(length):
            total += values[a, b]
            cumulative[b] = total
        cumulative[length:] = total
        for b in range(length):
            out[a, b] = np.int16(np.float32(np.int32(ahead[b] - behind[b])) * weights[b])
    return out


def gaussian(values: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """float32 separable Gaussian blur, cut at three sigmas, with the edge pixels repeated.

    It equals SciPy's `gaussian_filter(mode="nearest", truncate=3)`, in a tenth of the time.
    """
    reaches = np.where(np.array(values.shape) > 1, 3 * sigmas, 0).astype(int)
    padded = np.pad(values.astype(np.float32, copy=False), [(n, n) for n in reaches], "edge")
    strides = np.cumprod([1, *padded.shape[:0:-1]])[::-1]
    flat = padded.reshape(-1)
    spare = np.zeros(padded.size, np.float32)
    for sigma, reach, stride in zip(sigmas, reaches, strides, strict=True):
        if reach:
            weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
            _convolve(flat, (weights / weights.sum()).astype(np.float32), stride, spare)
            flat, spare = spare, flat
    return flat.reshape(padded.shape)[tuple(map(slice, values.shape))]


@kernel
def _convolve(values: np.ndarray, weights: np.ndarray, stride: int, out: np.ndarray) -> None:
    """out[i] = Σₖ weights[k] × values[i + k × stride], so what was padding ends up last."""
    count = len(values) - (len(weights) - 1) * stride
    for start in range(0, count, _CACHED_PIXELS):
        stretch = out[start : min(start + _CACHED_PIXELS, count)]
        stretch[:] = 0
        for k in range(len(weights)):
            shifted = values[start + k * stride :]
            weight = weights[k]
            for i in range(len(stretch)):
                stretch[i] += weight * shifted[i]


def distance_inside(classes: np.ndarray, sides: np.ndarray, limit: float) -> np.ndarray:
    """float32 Euclidean distance from each pixel to the nearest of another class, up to `limit`.

    It is 0 in class 0. `sides` are a voxel's. The array's border does not count as another class.
    The method is Saito and Toriwaki's: squared distances along X, then minimised along Y and Z.
    """
    classes = np.ascontiguousarray(classes, np.int32)
    rows = classes.reshape(-1, classes.shape[2])
    squares = _squared_distance_in_rows(rows, float(sides[2]), float(limit))
    for axis in (1, 0):
        if classes.shape[axis] > 1:
            shape = math.prod(classes.shape[:axis]), classes.shape[axis], -1
            squares = _minimised(squares.reshape(shape), classes.reshape(shape), float(sides[axis]))
    return np.asarray(np.sqrt(squares, out=squares).reshape(classes.shape))


@kernel
def _squared_distance_in_rows(classes: np.ndarray, side: float, limit: float) -> np.ndarray:
    """For (rows, length) classes: the squared distance to the nearer end of a pixel's run."""
    out = np.zeros(classes.shape, np.float32)
    length = classes.shape[1]
    for a in range(len(classes)):
        start = 0
        for stop in range(1, length + 1):
            if stop == length or classes[a, stop] != classes[a, start]:
                for b in range(start, stop if classes[a, start] else start):
                    before = (b - start + 1) * side if start else limit
                    after = (stop - b) * side if stop < length else limit
                    out[a, b] = min(before, after, limit) ** 2
                start = stop
    return out


@kernel
def _minimised(squares: np.ndarray, classes: np.ndarray, side: float) -> np.ndarray:
    """out[b] = min over s of (s × side)² + squares[b ± s], along the middle one of three axes.

    A pixel of another class counts as 0. The search ends once the step alone is too long.
    """
    out = np.zeros_like(squares)
    outer, length, inner = squares.shape
    for a in range(outer):
        for b in range(length):
            for c in range(inner):
                class_id = classes[a, b, c]
                if class_id == 0:
                    continue
                best = np.float64(squares[a, b, c])
                for step in range(1, max(b + 1, length - b)):
                    step_squared = step * side * step * side
                    if step_squared >= best:
                        break
                    if step <= b:
                        alike = classes[a, b - step, c] == class_id
                        best = min(best, step_squared + alike * squares[a, b - step, c])
                    if b + step < length:
                        alike = classes[a, b + step, c] == class_id
                        best = min(best, step_squared + alike * squares[a, b + step, c])
                out[a, b, c] = best
    return out
