"""Work space that is used again: fresh memory costs a page fault for every few rows."""

import ctypes
import sys
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

_LARGEST_KEPT = 64 * 2**20
_LARGE_SCRATCH_KEPT = 384 * 2**20  # all idle work space together; a volume's needs this much
_idle_scratch: deque[np.ndarray] = deque(maxlen=16)
_idle_bytes: deque[np.ndarray] = deque(maxlen=8)


@contextmanager
def scratch(size: int) -> Iterator[np.ndarray]:
    """A float32 array of zeros or old values, the caller's alone until the block ends."""
    try:
        buffer = _idle_scratch.pop()
    except IndexError:
        buffer = np.empty(0, np.float32)
    if len(buffer) < size:
        # NumPy asks for huge pages. The start lies on a cache line, as in `aligned`.
        buffer = np.empty(size + 16, np.float32)
        buffer = buffer[-buffer.ctypes.data % 64 // 4 :]
        buffer[:] = 0  # stray denormal numbers would slow the filters down
    yield buffer[:size]
    idle = sum(other.nbytes for other in _idle_scratch.copy())
    if buffer.nbytes <= max(_LARGEST_KEPT, _LARGE_SCRATCH_KEPT - idle):
        _idle_scratch.append(buffer)


def recycled_bytes(size: int) -> np.ndarray:
    """An uninitialised uint8 array, whose memory is used again once nothing refers to it."""
    buffer = _take_bytes(size)
    # Through a memoryview, so that views of `array` keep it alive, and not just `buffer`.
    array = np.frombuffer(buffer.data, np.uint8, size)
    if size <= _LARGEST_KEPT:
        weakref.finalize(array, _idle_bytes.append, buffer)
    return array


def release() -> None:
    """Hands the work space back to the system, with all else that was freed.

    glibc keeps what lies between blocks in use: hundreds of MiB, after a thousand tiles' results.
    """
    _idle_scratch.clear()
    _idle_bytes.clear()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def _take_bytes(size: int) -> np.ndarray:
    """An idle buffer of about this size, or else a new one."""
    with suppress(IndexError):  # another thread took the last one
        for _ in range(len(_idle_bytes)):
            buffer = _idle_bytes.popleft()
            if size <= len(buffer) <= 1.5 * size:
                return buffer
            _idle_bytes.append(buffer)
    # Rounded up, so that a tile at the image's border leaves room for a whole one.
    unit = 1 << max(size.bit_length() - 3, 0)
    return np.empty(-(-size // unit) * unit, np.uint8)
