"""Objects as outlines for Fiji and QuPath."""

import math
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmnn._atomic import atomic_path, spellable
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress
from napari_mmnn._image.view import Image, label_array
from napari_mmnn._io.outlines.figures import Figure

if TYPE_CHECKING:
    import pandas as pd

CLASS_COLUMNS = ("object class", "class name", "class")


def write_outlines(
    path: str | PathLike[str],
    ids: Any,
    image: Image,
    table: "pd.DataFrame | None" = None,
    *,
    progress: Progress | None = None,
) -> None:
    """Write each object of `ids`, plane by plane: `.zip` for Fiji, `.geojson` for QuPath.

    `table` has the ids in its column "object", or else in its first. Its numbers are written as
    measurements, and the first of `CLASS_COLUMNS` that it has gives the classes.
    """
    from napari_mmnn._io.outlines import fiji, qupath

    path = Path(path)
    write = {".zip": fiji.write_rois, ".geojson": qupath.write_features}.get(path.suffix.lower())
    if write is None:
        raise MmnnError(
            f"Cannot tell the format of {path}: end it in .zip for Fiji or .geojson for QuPath."
        )
    ids = label_array(ids, image)
    if tuple(ids.shape) != image.label_shape or np.dtype(ids.dtype).kind not in "biu":
        raise MmnnError(
            f"The objects are {ids.dtype} of shape {tuple(ids.shape)}: give whole numbers in the "
            f"image's shape, {image.label_shape}."
        )
    with atomic_path(path) as draft:
        write(draft, _figures(image.like(ids), table, progress), image)


def _figures(ids: Image, table: Any, progress: Progress | None) -> Iterator[Figure]:
    from napari_mmnn._io.outlines.tracing import traced

    rows: dict[tuple[int | None, int], int] = {}
    numbers: dict[str, np.ndarray] = {}
    classes: list[str] = []
    if table is not None and len(table):
        key = "object" if "object" in table else table.columns[0]
        times = table["t"].tolist() if "t" in table else [None] * len(table)
        rows = {pair: row for row, pair in enumerate(zip(times, table[key].tolist(), strict=True))}
        measured = table.drop(columns=key).select_dtypes(["number", "bool"])
        numbers = {str(name): c.to_numpy(float, na_value=np.nan) for name, c in measured.items()}
        if named := next((name for name in CLASS_COLUMNS if name in table), None):
            names = table[named].astype(object).where(table[named].notna(), "")
            classes = [spellable(str(name)) for name in names]
            numbers = {name: c for name, c in numbers.items() if name not in CLASS_COLUMNS}
    for t, z, number, geometry in traced(ids, progress):
        row = rows.get((t, number), rows.get((None, number)))
        values = {} if row is None else {name: float(c[row]) for name, c in numbers.items()}
        yield Figure(
            geometry,
            class_name=classes[row] if classes and row is not None else "",
            t=t,
            z=z,
            number=number,
            measurements={name: value for name, value in values.items() if math.isfinite(value)},
        )
