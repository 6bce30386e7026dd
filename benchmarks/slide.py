"""The memory that napari needs for a synthetic slide, from File > Open through to the count.

The slide is an RGB pyramid with one nucleus in each square of 128 pixels. It needs a display; on a
server, run it under xvfb-run.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import tifffile
from common import peak_memory, print_table

TILE = 512
PITCH = 128  # pixels from one nucleus to the next
RADIUS = 14


def level_tiles(side: int, step: int) -> Iterator[np.ndarray]:
    """The tiles of the pyramid level that holds every `step`-th pixel."""
    y, x = np.indices((TILE, TILE)) * step % PITCH - PITCH // 2
    colours = np.where((np.hypot(y, x) < RADIUS)[..., None], (80, 50, 140), (230, 170, 200))
    random = np.random.default_rng(step)
    kinds = [(colours + random.integers(-12, 13, colours.shape)).astype(np.uint8) for _ in range(7)]
    for _ in range((side // step // TILE) ** 2):
        yield kinds[random.integers(len(kinds))]


def write_slide(path: Path, side: int) -> None:
    steps = [step for step in (1, 4, 16, 32) if side // step >= TILE]
    with tifffile.TiffWriter(path, bigtiff=True) as writer:
        for step in steps:
            writer.write(
                level_tiles(side, step),
                shape=(side // step, side // step, 3),
                dtype=np.uint8,
                tile=(TILE, TILE),
                compression="jpeg",
                metadata=None,
                **({"subifds": len(steps) - 1} if step == 1 else {"subfiletype": 1}),
            )


def measure(path: Path, learned: bool) -> None:
    import napari
    from qtpy.QtCore import QEventLoop, QTimer

    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    dock = viewer.window.add_plugin_dock_widget("napari-mmnn", "Segment from clicks")[1]
    state = dock.state
    rows = []

    def settle(step: str) -> None:
        while True:
            loop = QEventLoop()
            QTimer.singleShot(500, loop.quit)
            loop.exec()
            if dock.controller.idle and not state.warming.job:
                break
        held = psutil.Process().memory_info().rss / 2**20
        figures = time.process_time(), held, peak_memory()
        rows.append([step, *(f"{figure:,.0f}" for figure in figures)])
        print(*rows[-1], file=sys.stderr)

    settle("napari with the dock")
    viewer.open(path, plugin="napari-mmnn")
    settle("File > Open")
    side = viewer.layers[0].data.shape[0]
    middle = np.full(2, side // 2 + PITCH // 2)
    camera = viewer.scene.camera
    camera.center, camera.zoom = (0, *middle), 1
    nuclei = middle + PITCH * np.array([[0, 0], [0, 1], [1, 0]])
    viewer.add_points(nuclei, name="prototypes")
    viewer.add_points(nuclei + PITCH // 2, name="counter-prototypes")
    settle("six clicks")
    for step in range(1, 9):
        camera.center = (0, *(middle + step * side // 20))
        settle(f"moved {step} times")
        rows[3:] = rows[-1:]
    viewer.fit_to_view()
    settle("the whole slide in view")
    if learned:
        state.annotations.change_settings(objects=True)
        settle("learned the objects")
    dock.controller.attempt(state.counting.start)
    settle("counted")
    count = state.counting.value.objects.count
    viewer.close()
    print_table(["After", "Processor time (s)", "Memory (MiB)", "Peak (MiB)"], rows)
    print(f"\nIt counted {count:,} nuclei of {(side // PITCH) ** 2:,}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=32768, help="a power of two, from 2048")
    parser.add_argument("--slide", type=Path, help="a slide that this script has written")
    parser.add_argument("--learned", action="store_true", help="split touching objects")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if options.slide:
            os.environ["MMNN_RECOVERY_DIR"] = folder
            measure(options.slide, options.learned)
        else:
            # In another process, so that writing the slide does not count towards the peak.
            write_slide(slide := Path(folder, "slide.tif"), options.side)
            subprocess.run([sys.executable, __file__, "--slide", slide, *sys.argv[1:]], check=True)
