"""Each object's place, size and shape, from its runs."""

import itertools
import math

import numpy as np

from napari_mmnn._kernels.compile import kernel
from napari_mmnn._objects.blocks import Runs, all_runs
from napari_mmnn._objects.partition import Partition

_RUNS_AT_ONCE = 2**17


def shape_measures(objects: Partition, sides: np.ndarray, unit: str) -> dict[str, np.ndarray]:
    """Columns by their headings. `sides` is a voxel's along Z, Y and X, in `unit`."""
    columns: dict[str, np.ndarray] = {}

    def measure(runs: Runs) -> None:
        runs = runs.take(np.lexsort((runs.start, runs.y, runs.z, runs.ids)))
        starts = np.flatnonzero(np.diff(runs.ids, prepend=0))
        rows = runs.ids[starts].astype(np.int64) - 1
        for name, values in _measures(runs, starts, objects, rows, sides, unit).items():
            if name not in columns:
                columns[name] = np.empty(objects.count)
            columns[name][rows] = values

    straddling = []
    for block, owner in objects.owned():
        rows = owner.astype(np.int64) - 1
        if not owner.any():
            continue
        own = np.unique(owner, return_inverse=True)[1]
        whole = np.bincount(own, block.sizes)[own] == objects.sizes[rows]
        measure(block.runs(owner * whole))
        straddling.append(block.runs(owner * ~whole))
    turns = sum(len(runs.ids) for runs in straddling) // _RUNS_AT_ONCE + 1
    for turn in range(turns):
        measure(all_runs([runs.take(runs.ids % turns == turn) for runs in straddling]))
    return columns


def _measures(
    runs: Runs,
    starts: np.ndarray,
    objects: Partition,
    rows: np.ndarray,
    sides: np.ndarray,
    unit: str,
) -> dict[str, np.ndarray]:
    flat = objects.grid[1] == 1
    steps = np.array([s for s in itertools.product((0, 1, -1), repeat=3) if s > (0, 0, 0)])
    steps = steps[steps[:, 0] == 0] if flat else steps
    limits = np.append(starts, len(runs.ids))
    table = np.stack(runs[:4], axis=1)
    pixels = objects.sizes[rows]
    middle, spread, entries = _sums(table, limits, steps)
    axes = slice(1 if flat else 0, None)
    size = pixels * sides[axes].prod()
    spread = (spread * np.outer(sides, sides))[:, axes, axes]
    variances = np.maximum(np.linalg.eigvalsh(spread), 0)
    lengths = np.sqrt(variances * (16 if flat else 20))  # of the ellipse or ellipsoid like it
    # Crofton's formula: an outline's size is told by how often lines enter it.
    vectors = (steps * sides)[:, axes]
    shadow = (entries * _shares(vectors) / np.linalg.norm(vectors, axis=1)).sum(axis=1)
    shadow *= sides[axes].prod()
    columns = {f"{axis} (px)": middle[:, k] for k, axis in enumerate("zyx")}
    columns[f"equivalent diameter ({unit})"] = (
        np.sqrt(4 / np.pi * size) if flat else np.cbrt(6 / np.pi * size)
    )
    columns[f"major axis ({unit})"] = lengths[:, -1]
    if not flat:
        return columns | {
            f"middle axis ({unit})": lengths[:, 1],
            f"minor axis ({unit})": lengths[:, 0],
            f"surface area ({unit}²)": 4 * shadow,
            "sphericity": np.minimum(np.cbrt(36 * np.pi * size**2) / (4 * shadow), 1),
        }
    convex, feret = _hulls(table, limits, sides[1], sides[2])
    angle = np.arctan2(-2 * spread[:, 0, 1], spread[:, 1, 1] - spread[:, 0, 0])
    ratio = (variances[:, 0] + 1e-30) / (variances[:, 1] + 1e-30)
    return columns | {
        f"minor axis ({unit})": lengths[:, 0],
        f"Feret diameter ({unit})": feret,
        f"perimeter ({unit})": np.pi * shadow,
        "circularity": np.minimum(4 * size / (np.pi * shadow**2), 1),
        "eccentricity": np.sqrt(1 - ratio),
        "solidity": pixels / convex,
        "orientation (degrees)": np.degrees(angle / 2) % 180,
    }


def _shares(vectors: np.ndarray) -> np.ndarray:
    """For each direction, the share of all directions that are nearest to it."""
    steps = (np.arange(2048) + 0.5) / 2048
    if vectors.shape[1] == 2:
        around = np.stack([np.cos(np.pi * steps), np.sin(np.pi * steps)])
    else:
        turns, ring = np.arange(2048) * np.pi * (3 - 5**0.5), np.sqrt(1 - steps**2)
        around = np.stack([steps, ring * np.cos(turns), ring * np.sin(turns)])
    nearness = np.abs(vectors @ around) / np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.bincount(nearness.argmax(axis=0), minlength=len(vectors)) / len(steps)


@kernel
def _sums(
    runs: np.ndarray, limits: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each object's mean and covariance, and how many of its pixels a step leads out of it from."""
    count = len(limits) - 1
    middle, spread = np.zeros((count, 3)), np.zeros((count, 3, 3))
    entries, at = np.zeros((count, len(steps))), np.zeros(3)
    for k in range(count):
        first, last, pixels = limits[k], limits[k + 1], 0
        for r in range(first, last):
            n = runs[r, 3] - runs[r, 2]
            pixels += n
            for a in range(3):
                at[a] = runs[r, a] - runs[first, a]
            at[2] += (n - 1) / 2
            for a in range(3):
                middle[k, a] += n * at[a]
                for b in range(3):
                    spread[k, a, b] += n * at[a] * at[b]
            spread[k, 2, 2] += n * (n * n - 1.0) / 12
        for a in range(3):
            for b in range(3):
                spread[k, a, b] = (spread[k, a, b] - middle[k, a] * middle[k, b] / pixels) / pixels
        for a in range(3):
            middle[k, a] = (middle[k, a] + runs[first, a] * pixels) / pixels
        for s in range(len(steps)):
            shift = (steps[s, 0] * 2**23 + steps[s, 1]) * 2**23 + steps[s, 2]
            i, j, shared = first, first, 0
            while i < last and j < last:
                moved = (runs[i, 0] * 2**23 + runs[i, 1]) * 2**23 + shift
                still = (runs[j, 0] * 2**23 + runs[j, 1]) * 2**23
                end = min(moved + runs[i, 3], still + runs[j, 3])
                shared += max(end - max(moved + runs[i, 2], still + runs[j, 2]), 0)
                if end == moved + runs[i, 3]:
                    i += 1
                else:
                    j += 1
            entries[k, s] = pixels - shared
    return middle, spread, entries


@kernel
def _hulls(
    runs: np.ndarray, limits: np.ndarray, height: float, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels in each object's convex hull, and the longest line between two pixels' corners."""
    count = len(limits) - 1
    convex, feret = np.zeros(count), np.zeros(count)
    ys, xs = np.empty(4 * len(runs) + 2, np.int64), np.empty(4 * len(runs) + 2, np.int64)
    for k in range(count):
        ends, n = 2 * (limits[k + 1] - limits[k]), 0
        for side in range(2):  # Andrew's monotone chain: down one side, and up the other
            floor = n
            for step in range(ends):
                end = ends - 1 - step if side else step
                run = limits[k] + end // 2
                y, x = runs[run, 1], runs[run, 2 + end % 2] - end % 2
                while n >= floor + 2 and (
                    (ys[n - 1] - ys[n - 2]) * (x - xs[n - 2])
                    <= (xs[n - 1] - xs[n - 2]) * (y - ys[n - 2])
                ):
                    n -= 1
                ys[n], xs[n] = y, x
                n += 1
        area, rim = 0, 0
        for i in range(n - 1):
            area += ys[i] * xs[i + 1] - xs[i] * ys[i + 1]
            rim += math.gcd(ys[i + 1] - ys[i], xs[i + 1] - xs[i])
            for j in range(i + 1):
                down, across = (abs(ys[i] - ys[j]) + 1) * height, (abs(xs[i] - xs[j]) + 1) * width
                feret[k] = max(feret[k], down * down + across * across)
        convex[k] = (abs(area) + rim) / 2 + 1  # Pick's theorem
    return convex, np.sqrt(feret)
