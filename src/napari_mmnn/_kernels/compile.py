"""The one way kernels are compiled."""

import gc
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from napari_mmnn._version import __version__

SHARED_FILES = (
    "_kernels/compile.py",
    "_kernels/lanes.py",
    "_features/sorting.py",
    "_model/local.py",
    "_kernels/similarity.py",
)
_LEAN = {"_nrt": False, "no_rewrites": True}
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Strict IEEE arithmetic, so that a pixel's value never depends on its place in a tile."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that makes no array. Without reference counts it compiles in half the time."""
    return _compile(function, **_LEAN)


def lean_part(function: Function) -> Function:
    """A `lean_kernel` that only other kernels call."""
    return _compile(function, **_LEAN, no_cpython_wrapper=True)


def inlined_part(function: Function) -> Function:
    """A `lean_part` that is called in an inner loop, where a call would spill the registers."""
    return _compile(function, **_LEAN, no_cpython_wrapper=True, forceinline=True)


def summing_kernel(function: Function) -> Function:
    """For training only: sums may be reordered, which lets reductions vectorise."""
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


class _WithoutCollecting(event.Listener):
    """Compiling makes millions of objects, and searching them for garbage takes a tenth of it."""

    _paused_by: object = None  # numba compiles on one thread at a time

    def on_start(self, happened: Any) -> None:
        dispatcher = happened.data["dispatcher"]
        if gc.isenabled() and str(dispatcher.py_func.__module__).startswith(__package__):
            self._paused_by = dispatcher
            gc.disable()

    def on_end(self, happened: Any) -> None:
        if happened.data["dispatcher"] is self._paused_by:
            self._paused_by = None
            gc.enable()


event.register("numba:compile", _WithoutCollecting())


@cache
def _shared_digest() -> str:
    """Of the release, and the files whose kernels or constants are used by kernels elsewhere."""
    here = Path(__file__).parents[1]
    sources = b"".join(
        (here / name).read_bytes() for name in SHARED_FILES if (here / name).exists()
    )
    return hashlib.sha256(__version__.encode() + sources).hexdigest()[:8]


@kernel
def aligned(size: int) -> np.ndarray:
    """Empty float32 that starts on a cache line: a vector load across two lines costs double."""
    room = np.empty(size + 16, np.float32)
    skip = (64 - np.int64(room.ctypes.data % 64)) % 64 // 4
    return room[skip : skip + size]
