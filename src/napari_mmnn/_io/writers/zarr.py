"""Writing OME-Zarr 0.4 with a pyramid, in steps that separate workers can run.

The order is `create_store`, fill level 0, the `pyramid_jobs` level by level, `finish_store`.
"""

import itertools
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn._atomic import any_length, remove
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import core_count, map_on_cores, tiles
from napari_mmnn._image.view import AXES, Image, rearrange
from napari_mmnn._io.marks import ZARR_KEY, holds_result
from napari_mmnn._io.readers.stored import BLOCK_SIDE, Region

COARSEST_SIDE = 256
# napari orders levels by name, so "10" would come before "2".
MOST_LEVELS = 10
BLOSC: Any = {"id": "blosc", "cname": "zstd", "clevel": 3, "shuffle": 1}
LABEL_IMAGE = "segmentation"
COLOURS = ("FF00FF", "00FF00", "00FFFF", "FFFF00", "FF0000", "0000FF")


@dataclass(frozen=True)
class PyramidJob:
    """One chunk of `level`, made from at most four of the level before. Safe to repeat."""

    store: str
    level: int
    region: Region
    labels: bool


def store_axes(axes: str) -> str:
    """The same axes in the order that OME-Zarr demands."""
    return "".join(axis for axis in AXES if axis in axes)


def create_store(
    path: str | PathLike[str],
    *,
    shape: Sequence[int],
    axes: str,
    dtype: Any,
    labels: bool,
    chunks: Sequence[int] | None = None,
    spacing: Mapping[str, float] | None = None,
    unit: str | None = None,
    origin: Mapping[str, float] | None = None,
    channel_names: Sequence[str] | None = None,
    class_names: Mapping[int, str] | None = None,
) -> Path:
    """Create all levels, empty, where nothing is yet; return the path of the level-0 array."""
    import zarr

    if axes != store_axes(axes):
        raise MmnnError(f"OME-Zarr cannot hold the axes {axes}: order them {store_axes(axes)}.")
    path = any_length(Path(path).resolve())
    shapes = [tuple(int(size) for size in shape)]
    while max(shapes[-1][-2:]) > COARSEST_SIDE and len(shapes) < MOST_LEVELS:
        *others, height, width = shapes[-1]
        shapes.append((*others, (height + 1) // 2, (width + 1) // 2))
    metadata = _ome_metadata(axes, len(shapes), labels, spacing or {}, unit, origin or {})
    if channel_names and not labels:
        metadata["omero"] = _channels(channel_names, np.dtype(dtype))
    plan: dict[str, Any] = {"labels": labels, "levels": len(shapes), "metadata": metadata}
    plan["result"] = holds_result(dtype, labels)
    if labels:
        plan["image-label"] = _label_metadata(class_names or {})
    zarr.create_group(path, zarr_format=2, attributes={ZARR_KEY: plan})
    chunks = chunks or [BLOCK_SIDE if axis in "YX" else 1 for axis in axes]
    for level, sizes in enumerate(shapes):
        # As a member of the group it would need hard links, which memory sticks do not have.
        zarr.create_array(
            path / str(level),
            zarr_format=2,
            shape=sizes,
            dtype=dtype,
            chunks=tuple(int(min(pair)) for pair in zip(chunks, sizes, strict=True)),
            fill_value=0,
            compressors=BLOSC,
            chunk_key_encoding={"name": "v2", "separator": "/"},
            attributes={"_ARRAY_DIMENSIONS": list(axes.lower())},
        )
    return path / "0"


def pyramid_jobs(path: str | PathLike[str]) -> list[list[PyramidJob]]:
    """The jobs of levels 1 and up. Those of a level are independent, and need the level before."""
    group = _open(path, "r")
    plan, store = group.attrs[ZARR_KEY], str(Path(path).resolve())
    return [
        [PyramidJob(store, level, region, plan["labels"]) for region in _chunks(group[str(level)])]
        for level in range(1, plan["levels"])
    ]


def run_pyramid_job(job: PyramidJob) -> None:
    *others, rows, columns = job.region
    doubled = (slice(2 * part.start, 2 * part.stop) for part in (rows, columns))
    fine = _open(Path(job.store, str(job.level - 1)), "r")[(*others, *doubled)]
    coarse = fine[..., ::2, ::2] if job.labels else _mean_of_squares(fine)
    _open(Path(job.store, str(job.level)), "r+")[job.region] = coarse


def finish_store(path: str | PathLike[str]) -> None:
    """Publish the OME metadata, without which no reader takes the store for an image."""
    group = _open(path, "r+")
    plan = group.attrs[ZARR_KEY]
    if plan["labels"]:
        _add_label_image(any_length(Path(path)), plan)
    group.update_attributes(plan["metadata"])


def _add_label_image(path: Path, plan: dict[str, Any]) -> None:
    """The format knows labels only inside an image, so the store holds its own pixels again.

    Given labels at the root, napari-ome-zarr creates a group two folders above the store.
    """
    import zarr

    remove(path / "labels")
    zarr.create_group(path / "labels", zarr_format=2, attributes={"labels": [LABEL_IMAGE]})
    about = {**plan["metadata"], "image-label": plan.get("image-label") or _label_metadata({})}
    zarr.create_group(path / "labels" / LABEL_IMAGE, zarr_format=2, attributes=about)
    for level in map(str, range(plan["levels"])):
        shutil.copytree(path / level, path / "labels" / LABEL_IMAGE / level, copy_function=_link)


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # memory sticks and many network drives have no links
        shutil.copyfile(source, target)


def _label_metadata(class_names: Mapping[int, str]) -> dict[str, Any]:
    about: dict[str, Any] = {"version": "0.4", "source": {"image": "../../"}}
    if named := sorted((int(k), name) for k, name in class_names.items() if k):
        about["properties"] = [{"label-value": k, "name": name} for k, name in named]
        about["colors"] = [
            {"label-value": k, "rgba": [*bytes.fromhex(COLOURS[(k - 1) % len(COLOURS)]), 255]}
            for k, _ in named
        ]
    return about


def write_zarr(
    path: Path,
    image: Image,
    *,
    labels: bool,
    channel_names: Sequence[str] | None,
    class_names: Mapping[int, str] | None,
) -> None:
    axes = store_axes(image.axes)
    data = rearrange(image.data, image.axes, axes)
    location = create_store(
        path,
        shape=data.shape,
        axes=axes,
        dtype=data.dtype,
        labels=labels,
        spacing=image.spacing,
        unit=image.unit,
        origin=image.origin,
        channel_names=channel_names,
        class_names=class_names,
    )
    finest = _open(location, "r+")
    if image.lazy:
        # Blocks of whole chunks need no lock.
        blocks = [
            chunk * -(-block // chunk)
            for block, chunk in zip(data.chunksize, finest.chunks, strict=True)
        ]
        data.rechunk(tuple(blocks)).store(
            finest, lock=False, scheduler="threads", num_workers=core_count()
        )
    else:
        finest[...] = data
    for jobs in pyramid_jobs(path):
        list(map_on_cores(run_pyramid_job, jobs))
    finish_store(path)


def _open(path: str | PathLike[str], mode: Any) -> Any:
    import zarr

    return zarr.open(any_length(Path(path)), mode=mode, zarr_format=2)


def _chunks(array: Any) -> list[Region]:
    return tiles(tuple(slice(0, size) for size in array.shape), array.chunks)


def _mean_of_squares(fine: np.ndarray) -> np.ndarray:
    """The mean of each 2 × 2 square, or of what an odd edge leaves of it."""
    odd = [(0, 0)] * (fine.ndim - 2) + [(0, size % 2) for size in fine.shape[-2:]]
    even = np.pad(fine, odd, mode="edge")
    with np.errstate(invalid="ignore"):
        corners = [even[..., row::2, column::2] / 4 for row in (0, 1) for column in (0, 1)]
        return corners[0] + corners[1] + corners[2] + corners[3]


def _ome_metadata(
    axes: str,
    levels: int,
    labels: bool,
    spacing: Mapping[str, float],
    unit: str | None,
    origin: Mapping[str, float],
) -> dict[str, Any]:
    described = []
    for axis in axes:
        entry = {"name": axis.lower(), "type": {"T": "time", "C": "channel"}.get(axis, "space")}
        if axis in spacing and (unit or axis == "T"):
            entry["unit"] = "second" if axis == "T" else "micrometer"
        described.append(entry)
    steps = np.array([spacing.get(axis, 1) for axis in axes], float)
    corner = np.array([origin.get(axis, 0) for axis in axes], float)
    datasets = []
    for level in range(levels):
        scale = steps * [2**level if axis in "YX" else 1 for axis in axes]
        # A mean lies at the centre of its square, and a label at the square's first pixel.
        shift = corner if labels else corner + (scale - steps) / 2
        transforms = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": shift.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    name, method = ("labels", "nearest") if labels else ("scores", "mean")
    multiscale = {"version": "0.4", "name": name, "type": method}
    return {"multiscales": [{**multiscale, "axes": described, "datasets": datasets}]}


def _channels(names: Sequence[str], dtype: np.dtype) -> dict[str, Any]:
    low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-1, 1)
    window = {"min": float(low), "max": float(high), "start": 0.0, "end": float(high)}
    return {
        "channels": [
            {"label": name, "color": colour, "active": True, "window": window}
            for name, colour in zip(names, itertools.cycle(COLOURS))
        ]
    }
