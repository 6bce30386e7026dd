"""`mmnn predict` on a generated 32,768 × 32,768 zarr, and on a tenth of that area.

It segments, counts connected areas, and counts learned objects; name some of these to run only
them. It needs about 2 GB of free space in the temporary folder.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import synthetic
import zarr
from common import print_table

from napari_mmnn import Example, Model, fit

JOBS = ("segment", "connected", "learned")
# The kernels are loaded before the clock starts: that costs the same whatever the size.
PREDICT = """
import sys, time, numpy
from common import peak_memory
from napari_mmnn import load
from napari_mmnn._cli import main, predict
load(sys.argv[2]).predict(numpy.zeros((8, 8), "uint16"))
start = time.perf_counter()
try:
    main(sys.argv[1:])
finally:
    print(time.perf_counter() - start, peak_memory())
"""


def check_corner(model: Model, store: zarr.Array, target: Path) -> int:
    """The result must be that of the last corner in memory. Gives the number of objects."""
    # The U-Net pools on a grid, so a crop gives the same objects only if it starts on that grid.
    start = (store.shape[0] - 1500) // 64 * 64
    corner, inner = np.s_[start:, start:], np.s_[200:, 200:]
    assert np.array_equal(
        zarr.open(target)["0"][corner][inner], model.predict(store[corner])[inner]
    )
    if model.spec.objects is None:
        return 0
    columns = ["y (px)", "x (px)", "pixels"]
    table = pd.read_csv(next(target.parent.glob("*objects.csv")), usecols=columns)[columns]
    rows = table.to_numpy() - (start, start, 0)
    found, expected = (
        own[(own[:, :2] > 300.1).all(axis=1)]
        for own in (rows, model.measure(store[corner])[1][columns].to_numpy())
    )
    assert len(found) == len(expected) > 0 and np.allclose(found, expected, atol=0.06)
    return len(table)


def main(folder: Path, jobs: Sequence[str], sides: Sequence[int]) -> None:
    pixels, mask = synthetic.dim_fluorescence(0)
    pixels = pixels.astype(np.uint16) * 16
    rng = np.random.default_rng(0)
    points = np.vstack([rng.choice(np.argwhere(mask == k), 5) for k in (0, 1)])
    # The corner alone would be given an exposure of its own.
    example, options = Example(pixels, points, np.repeat([0, 1], 5)), {"normalise": False}
    models = {"segment": fit(example, **options), "learned": fit(example, objects=True, **options)}
    models["connected"] = models["segment"].with_objects(min_size=10)
    band = np.pad(pixels, ((0, 1024 - len(pixels)), (0, max(sides))), "symmetric")
    rows = []
    for side in sides:
        source = folder / f"{side}.zarr"
        store = zarr.create_array(source, shape=(side, side), chunks=(1024, 1024), dtype=np.uint16)
        for top in range(0, side, 1024):
            store[top : top + 1024] = np.roll(band, top // 64, axis=1)[: side - top, :side]
        for job in jobs:
            models[job].save(saved := folder / "model.json")
            target = folder / f"{job}-{side}" / "labels.zarr"
            command = [sys.executable, "-c", PREDICT, "predict", saved, source, "-o", target]
            printed = subprocess.run(
                command, cwd=Path(__file__).parent, check=True, stdout=subprocess.PIPE, text=True
            ).stdout
            seconds, memory = map(float, printed.split()[-2:])
            times = f"{seconds:.1f} s", f"{1e9 * seconds / side**2:.1f} ns"
            count = check_corner(models[job], store, target)
            rows.append(
                [f"{side:,}²", job, f"{count:,}" * bool(count), *times, f"{memory:.0f} MiB"]
            )
    print_table(["16-bit image", "Job", "Objects", "Time", "Per pixel", "Peak memory"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--sides", nargs="+", type=int, default=(10_362, 32_768))
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), given.jobs, given.sides)
