"""How true the lengths of synthetic lines are, and what rings, children and lengths cost.

python benchmarks/for_each_cell.py
"""

import time

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from napari_mmnn._analysis.objects import find
from napari_mmnn._image.view import as_image
from napari_mmnn._objects import ObjectSettings

LENGTH = 80
LINES = 40


def table_of(
    labels: np.ndarray, spacing: tuple[int, ...] | None = None, **settings: object
) -> pd.DataFrame:
    image = as_image(labels, "ZYX"[-labels.ndim :], spacing)
    return find(None, image, labels).select(ObjectSettings(**settings)).table()


def curved_line(rng: np.random.Generator, spacing: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """The mask of an arc in any direction, which turns by up to 140 degrees; and its width."""
    directions = np.linalg.qr(rng.normal(size=(len(spacing),) * 2))[0][:2]
    angles = np.linspace(0, rng.uniform(0, 2.5), 10 * LENGTH)
    points = np.cumsum(np.column_stack([np.cos(angles), np.sin(angles)]) @ directions, axis=0) / 10
    points += rng.uniform(7, 8, len(spacing)) - points.min(axis=0)
    shape = ((points.max(axis=0) + 9) / spacing).astype(int)
    places = np.moveaxis(np.indices(shape), 0, -1) * spacing
    width = rng.uniform(4, 10)
    distances = KDTree(points).query(places, distance_upper_bound=width)[0]
    return (distances < width / 2).astype(np.uint8), width


def accuracy() -> None:
    print("| Pixel | Error of the length: median (range) | Of the width | False branch points |")
    print("|---|---|---|---|")
    for spacing in [(1, 1), (1, 1, 1), (3, 1, 1)]:
        rng = np.random.default_rng(1)
        ratios = []
        branch_points = 0
        for _ in range(LINES):
            mask, width = curved_line(rng, spacing)
            table = table_of(mask, spacing, skeleton=True)
            length = table["length (unit)"].sum()
            ratios.append((length / LENGTH, table["mean width (unit)"].max() / width))
            branch_points += table["branch points"].sum()
        errors = np.percentile(100 * (np.array(ratios) - 1), (50, 0, 100), axis=0).T
        cells = ["{:+.0f} % ({:+.0f} to {:+.0f})".format(*error) for error in errors]
        print("|", " | ".join([" × ".join(map(str, spacing)), *cells, str(branch_points)]), "|")


def speed() -> None:
    y, x = np.indices((32, 32))
    cell = (np.hypot(y - 16, x - 16) < 10).astype(np.uint8) + (np.hypot(y - 14, x - 14) < 3)
    for side in (2, 32, 64):  # the first only compiles
        labels = np.tile(cell, (side, side))
        for settings in ({}, {"ring": 5}, {"inside": {2: 1}}, {"skeleton": True}):
            start = time.process_time()
            table_of(labels if "inside" in settings else np.minimum(labels, 1), **settings)
            if side > 2:
                print(f"{side**2} cells, {settings}: {time.process_time() - start:.2f} CPU s")


if __name__ == "__main__":
    accuracy()
    speed()
