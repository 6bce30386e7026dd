"""Folders of synthetic images for batches, and reading what a batch wrote."""

import csv
import shutil
from pathlib import Path

import numpy as np
import tifffile
import zarr
from scenes import spots

SUMMARIES = {".mmnn-batch", "batch.json", "model.mmnn.json", "report.html"}
SUMMARIES |= {f"{table}.csv" for table in ("areas", "objects", "images", "groups")}


def write(name, pixels, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(name, pixels, **options)


def write_images(*names):
    """Each has two objects."""
    for seed, name in enumerate(names):
        write(name, np.roll(spots(seed)[0], 2 * (seed % 6), 1))


def large_store(rows=33, columns=33):
    image = np.tile(spots()[0], (rows, columns))
    zarr.create_array("big.zarr", data=image, chunks=(500, 500))
    return image


def listing(folder):
    return sorted({path.name for path in Path(folder).iterdir()} - SUMMARIES)


def rows(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def counts(path="out/counts.csv"):
    return {Path(row["image"]).as_posix(): int(row["objects"]) for row in rows(path)}


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def show(browser, path="out/report.html"):
    """Opens a copy of the report, away from its folder, and gives a way to find its parts."""
    browser.get(Path(shutil.copy(path, "alone.html")).resolve().as_uri())
    assert browser.get_log("browser") == []
    return lambda selector: browser.find_element("css selector", selector)
