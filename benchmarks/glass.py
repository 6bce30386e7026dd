"""Counting a slide that is one eighth tissue and otherwise noisy glass, against one of tissue.

The slides are synthetic: scikit-image's stained colon section is repeated, on glass with normal
noise and uneven light. Both are counted by `mmnn predict`, from a tiled TIFF to the report.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import print_table
from skimage.data import immunohistochemistry

from napari_mmnn import Example, Model, fit
from napari_mmnn._batch.run.batch import run_folder

NUCLEI = [[263, 252], [290, 317], [254, 296], [425, 214], [140, 491]]
NOT_NUCLEI = [[100, 100], [360, 170], [450, 440], [280, 190], [400, 320]]


def glass(height: int, width: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    light = 240 + np.sin(np.arange(width, dtype=np.float32) / 300)[:, None]
    noise = 3 * rng.standard_normal((height, width, 3), np.float32)
    return np.clip(light + noise, 0, 255).round().astype(np.uint8)


def slide(side: int, tissue_share: float) -> np.ndarray:
    """The tissue is a square that does not lie on the grid of tiles."""
    pixels = glass(side, side)
    extent = round(side * tissue_share**0.5)
    start = (side - extent) // 3
    padding = (0, extent - 512), (0, extent - 512), (0, 0)
    tissue = np.pad(immunohistochemistry(), padding, "symmetric")
    pixels[start : start + extent, start : start + extent] = tissue
    return pixels


def models() -> dict[str, Model]:
    """From clicks on the section and on the glass beside it."""
    image = np.hstack([immunohistochemistry(), glass(512, 256)])
    points = [*NUCLEI, *NOT_NUCLEI, [256, 680]]
    example = Example(image, points, [1] * len(NUCLEI) + [0] * (len(NOT_NUCLEI) + 1))
    return {
        "connected": fit(example).with_objects(min_size=20),
        "learned": fit(example, objects=True),
    }


def count(model: Model, source: Path) -> tuple[float, float, int]:
    """The seconds on the clock and on the processor, and the number of objects."""
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter(), time.process_time()
        folder = run_folder(model.spec, [str(source)], Path(out)).folder
        clock, processor = np.subtract((time.perf_counter(), time.process_time()), start)
    assert folder is not None
    return clock, processor, folder.results[0].record.findings.objects or 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("side", type=int, nargs="?", default=12_288)
    side = parser.parse_args().side
    rows = []
    with tempfile.TemporaryDirectory() as place:
        sizes = {"warm-up": (3072, 1 / 8), "tissue": (side, 1), "glass": (side, 1 / 8)}
        paths = {name: Path(place, f"{name}.tif") for name in sizes}
        for name, path in paths.items():
            tifffile.imwrite(path, slide(*sizes[name]), tile=(512, 512), photometric="rgb")
        for name, model in models().items():
            _, tissue, mostly_glass = (count(model, path) for path in paths.values())
            unskipped = count(Model(model.spec.changed(skips_glass=False)), paths["glass"])
            times = [f"{seconds:.1f} s" for seconds, _, _ in (tissue, mostly_glass)]
            ratios = [f"{mostly_glass[k] / tissue[k]:.2f}" for k in (0, 1)]
            rows.append([name, *times, *ratios, f"{mostly_glass[2]:,}", f"{unskipped[2]:,}"])
    header = ["Objects", "All tissue", "One eighth", "Ratio", "Of processor time", "Count"]
    print_table([*header, "Without skipping"], rows)


if __name__ == "__main__":
    main()
