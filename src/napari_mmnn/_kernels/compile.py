"""The decorators that compile a function with numba, and the naming of its cache.

The options `_nrt`, `no_rewrites`, `no_cpython_wrapper` and `no_cfunc_wrapper` are private to
numba. That is why pyproject.toml puts a ceiling on its version.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from napari_mmnn._version import __version__

SHARED_FILES = (
    "_kernels/compile.py",
    "_kernels/lanes.py",
    "_kernels/similarity.py",
    "_kernels/sorting.py",
    "_model/local.py",
)
"""The files whose kernels or constants are used by kernels in other files."""

_WITHOUT_ALLOCATION = {"_nrt": False, "no_rewrites": True}
Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Strict IEEE arithmetic, so that a pixel's value never depends on its place in a tile."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that allocates no array. Without reference counts it compiles in half the time."""
    return _compile(function, **_WITHOUT_ALLOCATION)


def lean_part(function: Function) -> Function:
    """A `lean_kernel` that only other kernels call."""
    return _compile(function, **_WITHOUT_ALLOCATION, no_cpython_wrapper=True)


def inlined_part(function: Function) -> Function:
    """A `lean_part` that is called in an inner loop, where a call would spill the registers."""
    return _compile(function, **_WITHOUT_ALLOCATION, no_cpython_wrapper=True, forceinline=True)


def summing_kernel(function: Function) -> Function:
    """For training only: sums may be reordered, which lets the compiler vectorise them."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def _compile(function: Function, **options: Any) -> Function:
    # Never parallel=True: numba's fallback threading layer aborts when two threads enter it.
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    # numba names its cache after the function and watches only that function's file. So a kernel
    # would keep the old code of one that it calls in another file, even after an upgrade.
    function.__qualname__ += f"_{_shared_digest()}"
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(Function, numba.njit(**options)(function))


@cache
def _shared_digest() -> str:
    """A checksum of the release's version and of the `SHARED_FILES`."""
    package = Path(__file__).parents[1]
    paths = [package / name for name in SHARED_FILES]
    sources = b"".join(path.read_bytes() for path in paths if path.exists())
    return hashlib.sha256(__version__.encode() + sources).hexdigest()[:8]


@kernel
def aligned(size: int) -> np.ndarray:
    """Empty float32 that starts on a cache line: a vector load across two lines costs double."""
    buffer = np.empty(size + 16, np.float32)
    bytes_to_next_line = (64 - np.int64(buffer.ctypes.data % 64)) % 64
    start = bytes_to_next_line // 4
    return buffer[start : start + size]
