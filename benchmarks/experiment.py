"""Summing up a plate of 384 wells with 4 sites and 500 cells in each, and opening its report.

One synthetic image is segmented. Its result is copied for each site, with other sizes and
intensities for each dose. Then the tables and the report are written, as at the end of a batch.
"""

import argparse
import os
import tempfile
import time
import tracemalloc
from dataclasses import replace
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import tifffile
from common import print_table
from report import DRAWN, browser

from napari_mmnn import Example, fit, run_batch
from napari_mmnn._batch.run import batch
from napari_mmnn._batch.store import records, summaries
from napari_mmnn._batch.store.design import Design
from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._batch.store.stamps import stamp
from napari_mmnn._batch.store.summary_files import opened
from napari_mmnn._io.wells import well_name

DOSES = ("DMSO", "1 nM", "10 nM", "100 nM", "1 µM", "10 µM")


def first_result(place: Path) -> records.Record:
    """Of an image with two channels and 20 × 25 cells."""
    y, x = np.indices((400, 500))
    cells = np.hypot(y % 20 - 10, x % 20 - 10) < 5
    noise = np.random.default_rng(0).normal(400, 40, (2, *cells.shape))
    image = (noise + 1500 * cells).astype(np.uint16)
    tifffile.imwrite(place / "first.tif", image, imagej=True, metadata={"axes": "CYX"})
    model = fit(Example(image, [[10, 10], [20, 20]], [1, 0], axes="CYX"))
    with patch.object(batch, "_MOST_LARGE", 0):  # the small thumbnails of a plate
        run_batch(model.with_objects(min_size=10, ring=3), place / "first.tif", place / "out")
    (record,) = records.read_records(place / "out").values()
    return record


def plate(out: Path, first: records.Record, rows: int) -> list[records.Record]:
    rng = np.random.default_rng(0)
    table = pd.read_csv(out / str(first.object_table))
    varied = [column for column in table if "intensity" in column or "ratio" in column]
    copies = []
    for row, column in product(range(rows), range(24)):
        well = well_name(row, column)
        effect = (1 + column // 4 / 4) * rng.lognormal(0, 0.08)
        factors = effect * rng.lognormal(0, 0.25, (len(table), 1))
        text = table.assign(**(table[varied] * factors)).to_csv(index=False)
        for site in "1234":
            name = f"{well}_s{site}"
            files = [out / f"{name}_labels.tif", out / f"{name}_objects.csv"]
            os.link(out / first.name, files[0])
            files[1].write_text(text, encoding="utf-8-sig")
            copy = replace(
                first,
                name=files[0].name,
                title=f"{name}.tif",
                inputs=first.inputs._replace(content=name),
                files={path.name: stamp([path]) for path in files},
                fields={"well": well, "site": site, "dose": DOSES[column // 4]},
            )
            copies.append(copy)
    return copies


def summed_up(out: Path, sites: list[records.Record]) -> Folder:
    with opened(out) as index:
        index.sets[sites[0].key].design = Design(group_by=("dose",)).to_json()
        return summaries._publish(index, sites[0].key, sites)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=16, help="of the plate, each of 24 wells")
    parser.add_argument("--memory", action="store_true", help="measure the peak, which is slow")
    parser.add_argument("--screenshot", help="a PNG to save the page's top in")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as place, browser() as window:
        out = Path(place, "out")
        sites = plate(out, first_result(Path(place)), given.rows)
        if given.memory:
            tracemalloc.start()
        start = time.perf_counter(), time.process_time()
        folder = summed_up(out, sites)
        clock, processor = np.subtract((time.perf_counter(), time.process_time()), start)
        peak = f"{tracemalloc.get_traced_memory()[1] / 2**20:.0f} MiB" if given.memory else ""
        tracemalloc.stop()
        row = [f"{len(sites):,}", f"{clock:.1f} s", f"{processor:.1f} s", peak]
        option = "//option[.='median of pixels']"
        assert folder.report is not None
        for step in (
            lambda: window.get(folder.report.as_uri()),
            lambda: window.find_element("xpath", option).click(),
        ):
            started = time.perf_counter()
            step()
            window.execute_async_script(DRAWN)
            row.append(f"{time.perf_counter() - started:.2f} s")
            if given.screenshot and len(row) == 5:
                window.save_screenshot(given.screenshot)
        sizes = [folder.files[name].stat().st_size / 1e6 for name in ("objects.csv", "report.html")]
    header = ["Images", "Sum up", "Processor", "Peak memory", "Open", "Another measurement"]
    print_table([*header, "objects.csv", "Report"], [row + [f"{mb:.0f} MB" for mb in sizes]])


if __name__ == "__main__":
    main()
