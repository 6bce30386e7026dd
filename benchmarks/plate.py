"""The time per image of a plate of small synthetic images, with its tables and its report."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import print_table

from napari_mmnn import Example, fit
from napari_mmnn._batch.options import Options
from napari_mmnn._batch.run.batch import run_folder

SIDE = 64


def well(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    y, x = np.indices((SIDE, SIDE))
    centres = [(16, 16), *rng.uniform(28, SIDE, (rng.integers(1, 4), 2))]
    mask = np.any([np.hypot(y - row, x - column) < 7 for row, column in centres], axis=0)
    return (400 + 1500 * mask + rng.normal(0, 40, mask.shape)).astype(np.uint16)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[200, 2000])
    parser.add_argument("--scheduler", help="the address of a dask scheduler on this machine")
    given = parser.parse_args()
    spec = fit(Example(well(0), [[16, 16], [4, 50]], [1, 0])).with_objects(min_size=10).spec
    options, rows = Options(existing="resume", scheduler=given.scheduler), []
    for count in (8, *given.sizes):  # the first only warms up
        with tempfile.TemporaryDirectory() as place:
            for index in range(count):
                tifffile.imwrite(Path(place, f"well{index:04}.tif"), well(index))
            times = [(time.perf_counter(), time.process_time())]
            for _ in range(2):
                run = run_folder(spec, [place], Path(place, "out"), options)
                times.append((time.perf_counter(), time.process_time()))
            assert run.succeeded and run.folder and run.folder.report
            (first, cpu), (again, _) = 1000 * np.diff(times, axis=0) / count
            size = run.folder.report.stat().st_size / 1e6
            rows.append([count, *(f"{value:.1f}" for value in (first, cpu, again, size))])
    header = ["Images", "ms an image", "CPU ms here", "ms to resume", "Report, MB"]
    print_table(header, rows[1:])


if __name__ == "__main__":
    main()
