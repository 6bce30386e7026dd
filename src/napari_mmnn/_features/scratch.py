"""Work space that is used again: fresh memory costs a page fault for every few rows."""

import ctypes
import sys
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

_ALWAYS_KEPT = 64 * 2**20
# Volumes and many channels need larger buffers. Those are kept up to this total, for each kind.
_MOST_IDLE = 384 * 2**20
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
    _keep(buffer, _idle_scratch)


def recycled_bytes(size: int) -> np.ndarray:
    """An uninitialised uint8 array, whose memory is used again once nothing refers to it."""
    buffer = _take_bytes(size)
    # Through a memoryview, so that views of `array` keep it alive, and not just `buffer`.
    array = np.frombuffer(buffer.data, np.uint8, size)
    weakref.finalize(array, _keep, buffer, _idle_bytes)
    return array


def release() -> None:
    """Hands the work space back to the system, with all else that was freed.

    glibc keeps what lies between blocks in use: hundreds of MiB, after a thousand tiles' results.
    """
    _idle_scratch.clear()
    _idle_bytes.clear()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def _keep(buffer: np.ndarray, idle: deque[np.ndarray]) -> None:
    idle_size = sum(other.nbytes for other in idle.copy())  # a copy, since other threads change it
    if buffer.nbytes <= max(_ALWAYS_KEPT, _MOST_IDLE - idle_size):
        idle.append(buffer)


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
