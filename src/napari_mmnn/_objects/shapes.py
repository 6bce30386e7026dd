"""Each object's centroid and shape, worked out from its runs, so that no image is needed."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from napari_mmnn._kernels.compile import kernel
from napari_mmnn._objects.blocks import Runs, all_runs
from napari_mmnn._objects.partition import Partition

_RUNS_AT_ONCE = 2**17  # bounds the memory for objects that lie in several blocks
_DIRECTIONS = 2048  # sampled to find the share of all directions that each step stands for
_ROW_LENGTH = 2**23  # more than any image's side, so that (z, y, x) can be one number


def shape_measures(objects: Partition, sides: np.ndarray, unit: str) -> dict[str, np.ndarray]:
    """Columns by their headings. `sides` is a voxel's along Z, Y and X, in `unit`."""
    is_plane = objects.grid[1] == 1
    columns: dict[str, np.ndarray] = {}
    for runs in _runs_of_whole_objects(objects):
        runs = runs.take(np.lexsort((runs.start, runs.y, runs.z, runs.ids)))
        first_runs = np.flatnonzero(np.diff(runs.ids, prepend=0))
        rows = runs.ids[first_runs].astype(np.int64) - 1
        table = np.stack(runs[:4], axis=1)
        limits = np.append(first_runs, len(table))
        measured = _measures(table, limits, objects.sizes[rows], is_plane, sides, unit)
        for name, values in measured.items():
            if name not in columns:
                columns[name] = np.empty(objects.count)
            columns[name][rows] = values
    return columns


def _runs_of_whole_objects(objects: Partition) -> Iterator[Runs]:
    """Batches of runs. All the runs of an object are in one batch."""
    straddling = []
    for block, owner in objects.owned():
        if not owner.any():
            continue
        rank = np.unique(owner, return_inverse=True)[1]
        pixels_in_block = np.bincount(rank, block.sizes)[rank]
        is_whole = pixels_in_block == objects.sizes[owner.astype(np.int64) - 1]
        yield block.runs(owner * is_whole)
        straddling.append(block.runs(owner * ~is_whole))
    batches = sum(len(runs.ids) for runs in straddling) // _RUNS_AT_ONCE + 1
    for batch in range(batches):
        yield all_runs([runs.take(runs.ids % batches == batch) for runs in straddling])


def _measures(
    runs: np.ndarray,
    limits: np.ndarray,
    pixels: np.ndarray,
    is_plane: bool,
    sides: np.ndarray,
    unit: str,
) -> dict[str, np.ndarray]:
    """`runs` is (n, 4): z, y, start, stop. Object k has the rows from `limits[k]` to the next."""
    axes = slice(1, None) if is_plane else slice(None)
    size = pixels * sides[axes].prod()  # area or volume
    centroid, covariance = _moments(runs, limits)
    covariance = (covariance * np.outer(sides, sides))[:, axes, axes]
    variances = np.maximum(np.linalg.eigvalsh(covariance), 0)  # the smallest first
    projection = _mean_projection(runs, limits, is_plane, sides)
    columns = {f"{axis} (px)": centroid[:, k] for k, axis in enumerate("zyx")}

    if not is_plane:
        # A solid ellipsoid with an axis of length L has the variance L² / 20 along it.
        lengths = np.sqrt(20 * variances)
        surface = 4 * projection
        return columns | {
            f"equivalent diameter ({unit})": np.cbrt(6 / np.pi * size),
            f"major axis ({unit})": lengths[:, 2],
            f"middle axis ({unit})": lengths[:, 1],
            f"minor axis ({unit})": lengths[:, 0],
            f"surface area ({unit}²)": surface,
            "sphericity": np.minimum(np.cbrt(36 * np.pi * size**2) / surface, 1),
        }

    # A solid ellipse with an axis of length L has the variance L² / 16 along it.
    lengths = np.sqrt(16 * variances)
    hull_pixels, feret = _hulls(runs, limits, sides[1], sides[2])
    # Y points down, so the sign is turned to make angles anticlockwise.
    double_angle = np.arctan2(-2 * covariance[:, 0, 1], covariance[:, 1, 1] - covariance[:, 0, 0])
    variance_ratio = (variances[:, 0] + 1e-30) / (variances[:, 1] + 1e-30)  # 1 for one pixel
    return columns | {
        f"equivalent diameter ({unit})": np.sqrt(4 / np.pi * size),
        f"major axis ({unit})": lengths[:, 1],
        f"minor axis ({unit})": lengths[:, 0],
        f"Feret diameter ({unit})": feret,
        f"perimeter ({unit})": np.pi * projection,
        "circularity": np.minimum(4 * size / (np.pi * projection**2), 1),  # 4 π A / P²
        "eccentricity": np.sqrt(1 - variance_ratio),
        "solidity": pixels / hull_pixels,
        "orientation (degrees)": np.degrees(double_angle / 2) % 180,
    }


def _mean_projection(
    runs: np.ndarray, limits: np.ndarray, is_plane: bool, sides: np.ndarray
) -> np.ndarray:
    """Each object's total projection, averaged over all directions.

    By the Cauchy-Crofton formula, a perimeter is π times this, and a surface 4 times. Along a
    step v between neighbouring pixels, the projection is (lines that leave the object) × (a
    pixel's size) / |v|. There are 4 such steps in a plane, and 13 in a volume.
    """
    steps = np.array([step for step in itertools.product((0, 1, -1), repeat=3) if step > (0, 0, 0)])
    axes = slice(None)
    if is_plane:
        steps = steps[steps[:, 0] == 0]
        axes = slice(1, None)
    vectors = (steps * sides)[:, axes]
    weighted = _exits(runs, limits, steps) * _direction_weights(vectors)
    return np.asarray((weighted / np.linalg.norm(vectors, axis=1)).sum(axis=1) * sides[axes].prod())


def _direction_weights(vectors: np.ndarray) -> np.ndarray:
    """For each of (n, 2 or 3) directions, the share of all directions that are nearest to it."""
    spread = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    if vectors.shape[1] == 2:
        samples = np.stack([np.cos(np.pi * spread), np.sin(np.pi * spread)])
    else:
        # A Fibonacci spiral covers half a sphere evenly.
        angles = np.arange(_DIRECTIONS) * np.pi * (3 - 5**0.5)
        radii = np.sqrt(1 - spread**2)
        samples = np.stack([spread, radii * np.cos(angles), radii * np.sin(angles)])
    cosines = np.abs(vectors @ samples) / np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.bincount(cosines.argmax(axis=0), minlength=len(vectors)) / _DIRECTIONS


@kernel
def _moments(runs: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (objects, 3) mean and (objects, 3, 3) covariance of the pixels' places.

    Places are taken from an object's first pixel, which keeps the sums of squares small.
    """
    count = len(limits) - 1
    mean = np.zeros((count, 3))
    covariance = np.zeros((count, 3, 3))
    centre = np.zeros(3)
    for k in range(count):
        first = limits[k]
        pixels = 0
        for run in range(first, limits[k + 1]):
            length = runs[run, 3] - runs[run, 2]
            pixels += length
            for a in range(3):
                centre[a] = runs[run, a] - runs[first, a]
            centre[2] += (length - 1) / 2
            for a in range(3):
                mean[k, a] += length * centre[a]
                for b in range(3):
                    covariance[k, a, b] += length * centre[a] * centre[b]
            # The pixels of a run of length n have the variance (n² - 1) / 12 about its centre.
            covariance[k, 2, 2] += length * (length * length - 1.0) / 12
        for a in range(3):
            for b in range(3):
                about_mean = covariance[k, a, b] - mean[k, a] * mean[k, b] / pixels
                covariance[k, a, b] = about_mean / pixels
        for a in range(3):
            mean[k, a] = (mean[k, a] + runs[first, a] * pixels) / pixels
    return mean, covariance


@kernel
def _exits(runs: np.ndarray, limits: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(objects, steps): from how many of an object's pixels a step leads out of it.

    That is its size, less its overlap with a copy that is moved by the step. Both are sorted
    intervals on one long line, so a single pass through them finds the overlap.
    """
    exits = np.zeros((len(limits) - 1, len(steps)))
    for k in range(len(limits) - 1):
        first = limits[k]
        last = limits[k + 1]
        pixels = 0
        for run in range(first, last):
            pixels += runs[run, 3] - runs[run, 2]
        for s in range(len(steps)):
            shift = (steps[s, 0] * _ROW_LENGTH + steps[s, 1]) * _ROW_LENGTH + steps[s, 2]
            moved = first
            fixed = first
            overlap = 0
            while moved < last and fixed < last:
                moved_row = (runs[moved, 0] * _ROW_LENGTH + runs[moved, 1]) * _ROW_LENGTH + shift
                fixed_row = (runs[fixed, 0] * _ROW_LENGTH + runs[fixed, 1]) * _ROW_LENGTH
                start = max(moved_row + runs[moved, 2], fixed_row + runs[fixed, 2])
                stop = min(moved_row + runs[moved, 3], fixed_row + runs[fixed, 3])
                overlap += max(stop - start, 0)
                if stop == moved_row + runs[moved, 3]:
                    moved += 1
                else:
                    fixed += 1
            exits[k, s] = pixels - overlap
    return exits


@kernel
def _hulls(
    runs: np.ndarray, limits: np.ndarray, height: float, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels in each object's convex hull, and the longest line between two pixels' corners.

    The hull is that of the runs' ends, by Andrew's monotone chain. By Pick's theorem, it holds
    area + (pixels on its edges) / 2 + 1 pixels.
    """
    count = len(limits) - 1
    hull_pixels = np.zeros(count)
    feret_squared = np.zeros(count)
    ys = np.empty(4 * len(runs) + 2, np.int64)
    xs = np.empty(4 * len(runs) + 2, np.int64)
    for k in range(count):
        ends = 2 * (limits[k + 1] - limits[k])
        n = 0  # vertices so far
        for side in range(2):  # down one side, and up the other
            side_start = n
            for step in range(ends):
                end = ends - 1 - step if side else step
                run = limits[k] + end // 2
                y = runs[run, 1]
                x = runs[run, 3] - 1 if end % 2 else runs[run, 2]
                # Drop the last vertex for as long as the chain does not bend outwards at it.
                while n >= side_start + 2 and (
                    (ys[n - 1] - ys[n - 2]) * (x - xs[n - 2])
                    <= (xs[n - 1] - xs[n - 2]) * (y - ys[n - 2])
                ):
                    n -= 1
                ys[n] = y
                xs[n] = x
                n += 1
        twice_area = 0
        on_edges = 0
        for i in range(n - 1):
            twice_area += ys[i] * xs[i + 1] - xs[i] * ys[i + 1]
            on_edges += math.gcd(ys[i + 1] - ys[i], xs[i + 1] - xs[i])
            for j in range(i + 1):
                down = (abs(ys[i] - ys[j]) + 1) * height
                across = (abs(xs[i] - xs[j]) + 1) * width
                feret_squared[k] = max(feret_squared[k], down * down + across * across)
        hull_pixels[k] = (abs(twice_area) + on_edges) / 2 + 1
    return hull_pixels, np.sqrt(feret_squared)
