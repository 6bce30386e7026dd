"""Folders of synthetic images for batches, and reading what a batch wrote."""

import csv
from pathlib import Path

import numpy as np
import tifffile
import zarr
from scenes import spots

SUMMARIES = {".mmnn-batch", "areas.csv", "batch.json", "model.mmnn.json", "report.html"}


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
