"""Compiling the kernels, or loading them from disk, before the first click needs them."""

import threading
from collections.abc import Callable

import numpy as np

from napari_mmnn._image.tiles import Progress
from napari_mmnn._training.example import Example
from napari_mmnn._training.fit import fit

_done = threading.Event()


def warm_up(first: Callable[[], None], progress: Progress) -> None:
    """Train small models of each kind. Once that has finished in this process, it does nothing."""
    if _done.is_set():
        return
    first()
    image = np.random.default_rng(0).integers(255, size=(24, 24, 3), dtype=np.uint8)
    gold = np.indices(image.shape[:2])[0] // 12
    clicks = Example(image, [[4, 4], [20, 20]], [0, 1])
    runs = (clicks, "auto"), (Example(image, gold=gold), "auto"), (clicks, "four-layer")
    for done, (example, preset) in enumerate(runs):
        progress(done, len(runs))
        fit(example, preset, steps=1).predict(image)
    _done.set()
