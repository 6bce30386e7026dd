"""The one way kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Integer = int | np.integer[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Strict IEEE arithmetic, so that a pixel's value never depends on its place in a tile."""
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """For training only: sums may be reordered, which lets reductions vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def _compile(function: Function, **options: Any) -> Function:
    # Never parallel=True: numba's fallback threading layer aborts when two threads enter it.
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(Function, numba.njit(**options)(function))


@kernel
def aligned(size: int) -> np.ndarray:
    """Empty float32 that starts on a cache line: a vector load across two lines costs double."""
    room = np.empty(size + 16, np.float32)
    skip = (64 - np.int64(room.ctypes.data % 64)) % 64 // 4
    return room[skip : skip + size]
