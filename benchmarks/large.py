"""`mmnn predict` on a generated 32,768 × 32,768 zarr, and on a tenth of that area.

It needs about 1.5 GB of free space in the temporary folder.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import synthetic
import zarr
from common import print_table

from napari_mmnn import Example, fit

# The kernels are loaded before the clock starts: that costs the same whatever the size.
PREDICT = """
import sys, time, numpy
from common import peak_memory
from napari_mmnn import load
from napari_mmnn._cli import app, main
load(sys.argv[2]).predict(numpy.zeros((8, 8), "uint16"))
start = time.perf_counter()
try:
    main(sys.argv[1:])
finally:
    print(time.perf_counter() - start, peak_memory())
"""


def main(folder: Path) -> None:
    pixels, mask = synthetic.dim_fluorescence(0)
    pixels = pixels.astype(np.uint16) * 16
    rng = np.random.default_rng(0)
    points = np.vstack([rng.choice(np.argwhere(mask == k), 5) for k in (0, 1)])
    model = fit(Example(pixels, points, np.repeat([0, 1], 5)))
    model.save(folder / "model.json")
    band = np.pad(pixels, ((0, 1024 - len(pixels)), (0, 32_768)), "symmetric")
    rows = []
    for side in (10_362, 32_768):
        source, target = folder / f"{side}.zarr", folder / f"{side}-labels.zarr"
        store = zarr.create_array(source, shape=(side, side), chunks=(1024, 1024), dtype=np.uint16)
        for top in range(0, side, 1024):
            store[top : top + 1024] = np.roll(band, top // 64, axis=1)[: side - top, :side]
        command = [
            sys.executable,
            "-c",
            PREDICT,
            "predict",
            folder / "model.json",
            source,
            "-o",
            target,
        ]
        printed = subprocess.run(
            command, cwd=Path(__file__).parent, check=True, stdout=subprocess.PIPE, text=True
        ).stdout
        seconds, memory = map(float, printed.split()[-2:])
        corner = np.s_[-1500:, -1500:]
        assert np.array_equal(
            zarr.open(target)["0"][corner][100:, 100:], model.predict(store[corner])[100:, 100:]
        )
        rows.append(
            [
                f"{side:,}²",
                f"{seconds:.1f} s",
                f"{1e9 * seconds / side**2:.1f} ns",
                f"{memory:.0f} MiB",
            ]
        )
    print_table(["16-bit image", "Time", "Per pixel", "Peak memory"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
