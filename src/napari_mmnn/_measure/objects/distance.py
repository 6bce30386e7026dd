"""How deep each pixel lies in its class, up to a limit, so that a tile needs only a halo."""

import math

import numpy as np

from napari_mmnn._compile import kernel


def distance_inside(classes: np.ndarray, sides: np.ndarray, limit: float) -> np.ndarray:
    """float32 (Z, Y, X): the distance to another class. What lies past the array is not one."""
    classes = np.ascontiguousarray(classes, np.int32)
    squares = (classes != 0) * np.float32(limit**2)
    for axis in (2, 1, 0):
        if classes.shape[axis] > 1:
            shape = math.prod(classes.shape[:axis]), classes.shape[axis], -1
            squares = _along(squares.reshape(shape), classes.reshape(shape), float(sides[axis]))
    return np.asarray(np.sqrt(squares, out=squares).reshape(classes.shape))


@kernel
def _along(squares: np.ndarray, classes: np.ndarray, side: float) -> np.ndarray:
    """Each pixel looks along the middle axis only as far as something nearer could lie."""
    out = np.zeros_like(squares)
    outer, length, inner = squares.shape
    for a in range(outer):
        for b in range(length):
            for c in range(inner):
                best, own = np.float64(squares[a, b, c]), classes[a, b, c]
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
