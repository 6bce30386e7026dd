"""Runs the kernels with a no-access page right after, and then right before, each of their arrays.

An overrun kills the process, so test_overruns.py runs this file as a program.
"""

import ctypes
import faulthandler
import mmap
import sys
import warnings

import numpy as np
from numba.core.registry import CPUDispatcher
from numpy.lib.array_utils import byte_bounds

from napari_mmnn import Example, fit
from napari_mmnn._kernels.smoothing import _run_passes

GUARDED_PARTS = ("_kernels", "_features", "_model")
SHAPES = [
    *(((height, width), "YX") for height, width in [(1, 2), (2, 1), (3, 31), (5, 33), (37, 129)]),
    ((7, 97, 3), "YXC"),
    ((2, 9, 513), "CYX"),
    ((2, 3, 5), "ZYX"),
    ((9, 11, 35), "ZYX"),
]
libc = ctypes.CDLL(None)
call = CPUDispatcher.__call__
called = set()
side = "after"


def between_guards(size):
    """`size` bytes that touch a no-access page on the current `side`."""
    page = mmap.PAGESIZE
    inner = -(-size // page) * page
    memory = np.frombuffer(mmap.mmap(-1, inner + 2 * page), np.uint8)
    for start in (0, page + inner):
        address = ctypes.c_void_p(memory.ctypes.data + start)
        assert libc.mprotect(address, ctypes.c_size_t(page), 0) == 0
    return memory[page + (inner - size if side == "after" else 0) :][:size]


def allowed_bytes(array):
    """The array's own extent; with its base where that adds just one vector of slack."""
    base = array.base
    if isinstance(base, np.ndarray) and base.nbytes - array.nbytes == 64:
        start, stop = byte_bounds(base)
        if start == array.ctypes.data and array.ndim > 1:
            return start, stop
    return byte_bounds(array)


def guarded_call(kernel, *arguments):
    if kernel.py_func.__module__.split(".")[1] not in GUARDED_PARTS:
        return call(kernel, *arguments)
    called.add(kernel.py_func.__name__)
    copies, moved = {}, []  # two views of the same bytes get one copy
    for argument in arguments:
        if isinstance(argument, np.ndarray) and argument.size:
            start, stop = allowed_bytes(argument)
            if (start, stop) not in copies:
                copies[start, stop] = between_guards(stop - start)
                ctypes.memmove(copies[start, stop].ctypes.data, start, stop - start)
            offset = argument.ctypes.data - start
            view = np.ndarray(
                argument.shape, argument.dtype, copies[start, stop], offset, argument.strides
            )
            view.flags.writeable = argument.flags.writeable
            argument = view
        moved.append(argument)
    result = call(kernel, *moved)
    for (start, stop), copy in copies.items():
        ctypes.memmove(start, copy.ctypes.data, stop - start)
    return result


def segment_odd_shapes():
    rng = np.random.default_rng(side == "after")
    for shape, axes in SHAPES:
        image = rng.integers(255, size=shape, dtype=np.uint8)
        last = [size - 1 for size, axis in zip(shape, axes, strict=True) if axis != "C"]
        points = [np.zeros(len(last)), last]
        for classes in ([0, 1], [1, 2]):  # without background, another kind of network is built
            fit(Example(image, points, classes, axes=axes)).predict(image, axes)
        fit(Example(image, points, [0, 1], axes=axes), "logical", radius=2).predict(image, axes)


def overrun_on_purpose():
    """The links lack their slack."""
    guides = np.zeros((1, 100 + 32), np.uint8)
    buffers = np.zeros((2, 1, 100 + 32), np.float32)
    _run_passes(buffers, guides, np.array([1]), np.ones(1, np.float32), np.zeros(100, np.float32))


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    faulthandler.enable()
    warnings.simplefilter("ignore")
    CPUDispatcher.__call__ = guarded_call
    for side in ("after", "before"):  # noqa: B007
        segment_odd_shapes()
    print("survived:", *sorted(called), flush=True)
    side = "after"
    overrun_on_purpose()
    sys.exit("The guard pages missed an overrun.")
