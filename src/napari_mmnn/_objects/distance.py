"""How deep each pixel lies in its class, up to a limit, so that a tile needs only a halo."""

import math

import numpy as np

from napari_mmnn._kernels.compile import kernel


def distance_inside(classes: np.ndarray, sides: np.ndarray, limit: float) -> np.ndarray:
    """float32 (Z, Y, X): the distance to another class. What lies past the array is not one."""
    classes = np.ascontiguousarray(classes, np.int32)
    squares = _in_rows(classes.reshape(-1, classes.shape[2]), float(sides[2]), float(limit))
    for axis in (1, 0):
        if classes.shape[axis] > 1:
            shape = math.prod(classes.shape[:axis]), classes.shape[axis], -1
            squares = _along(squares.reshape(shape), classes.reshape(shape), float(sides[axis]))
    return np.asarray(np.sqrt(squares, out=squares).reshape(classes.shape))


@kernel
def _in_rows(classes: np.ndarray, side: float, limit: float) -> np.ndarray:
    """The squared distance to the nearer end of a pixel's run."""
    out, length = np.zeros(classes.shape, np.float32), classes.shape[1]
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
def _along(squares: np.ndarray, classes: np.ndarray, side: float) -> np.ndarray:
    """Each pixel looks along the middle axis only as far as something nearer could lie."""
    out = np.zeros_like(squares)
    outer, length, inner = squares.shape
    for a in range(outer):
        for b in range(length):
            for c in range(inner):
                best, own = np.float64(squares[a, b, c]), classes[a, b, c]
                if own == 0:
                    continue
                for step in range(1, max(b + 1, length - b)):
                    far = step * side * step * side
                    if far >= best:
                        break
                    if step <= b:
                        alike = classes[a, b - step, c] == own
                        best = min(best, far + alike * squares[a, b - step, c])
                    if b + step < length:
                        alike = classes[a, b + step, c] == own
                        best = min(best, far + alike * squares[a, b + step, c])
                out[a, b, c] = best
    return out
