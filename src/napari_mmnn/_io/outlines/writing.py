"""Objects as outlines for Fiji and QuPath."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_mmnn._atomic import atomic_path, spellable
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress
from napari_mmnn._image.view import Box, Image, label_array
from napari_mmnn._io.outlines.figures import Figure
from napari_mmnn._objects.view import BoxArray

if TYPE_CHECKING:
    import pandas as pd

CLASS_COLUMNS = ("object class", "class name", "class")


def write_outlines(
    path: str | PathLike[str],
    ids: object,
    image: Image,
    table: "pd.DataFrame | None" = None,
    *,
    progress: Progress | None = None,
) -> None:
    """Write each object of `ids`, plane by plane: `.zip` for Fiji, `.geojson` for QuPath.

    `table` has the ids in its column "object", or else in its first. Its numbers are written as
    measurements, and the first of `CLASS_COLUMNS` that it has gives the classes.
    """
    from napari_mmnn._io.outlines import fiji, qupath, tracing

    path = Path(path)
    write = {".zip": fiji.write_rois, ".geojson": qupath.write_features}.get(path.suffix.lower())
    if write is None:
        raise MmnnError(
            f"Cannot tell the format of {path}: end it in .zip for Fiji or .geojson for QuPath."
        )
    array = label_array(ids, image)
    if tuple(array.shape) != image.label_shape or np.dtype(array.dtype).kind not in "biu":
        raise MmnnError(
            f"The objects are {array.dtype} of shape {tuple(array.shape)}: give whole numbers in "
            f"the image's shape, {image.label_shape}."
        )
    figures = tracing.traced(image.like(array), progress)
    if table is not None and len(table):
        if "parent" in table and "object" in table:
            figures = _with_whole_parents(image.like(array), table, progress)
        figures = _with_rows(figures, table)
    with atomic_path(path) as draft:
        write(draft, figures, image)


def _with_whole_parents(
    ids: Image, table: "pd.DataFrame", progress: Progress | None
) -> Iterator[Figure]:
    """In `ids` children cover their parents. So each generation is traced on its own."""
    from napari_mmnn._io.outlines import tracing

    numbers = table["object"].to_numpy()
    parents = np.zeros(numbers.max() + 1, np.uint32)
    parents[numbers] = table["parent"]
    lineage = [np.arange(len(parents), dtype=np.uint32)]  # each id, its parent, and so on
    while parents[lineage[-1]].any():
        lineage.append(parents[lineage[-1]])
    generations = np.count_nonzero(lineage[1:], axis=0) * np.ones(len(parents), int)
    for generation in range(len(lineage)):
        ancestors = sum(kin * (generations[kin] == generation) for kin in lineage)
        drawn = BoxArray(partial(_read_mapped, ids, np.asarray(ancestors)), ids, np.uint32)
        yield from tracing.traced(ids.like(drawn), progress)


def _read_mapped(ids: Image, new_ids: np.ndarray, box: Box) -> np.ndarray:
    return np.asarray(new_ids[ids.read(box)[0]])


def _with_rows(figures: Iterator[Figure], table: "pd.DataFrame") -> Iterator[Figure]:
    """Each figure with the class and the measurements of its row of the table."""
    id_column = "object" if "object" in table else table.columns[0]
    times = table["t"].tolist() if "t" in table else [None] * len(table)
    keys = zip(times, table[id_column].tolist(), strict=True)
    rows = {key: row for row, key in enumerate(keys)}
    numeric = table.drop(columns=id_column).select_dtypes(["number", "bool"])
    columns = {
        str(name): column.to_numpy(float, na_value=np.nan)
        for name, column in numeric.items()
        if name not in CLASS_COLUMNS
    }
    class_names, class_ids = _classes(table)
    for figure in figures:
        row = rows.get((figure.t, figure.number), rows.get((None, figure.number)))
        if row is None:
            yield figure
            continue
        values = {name: float(column[row]) for name, column in columns.items()}
        yield replace(
            figure,
            class_name=class_names[row],
            class_id=class_ids[row],
            measurements={name: value for name, value in values.items() if math.isfinite(value)},
        )


def _classes(table: "pd.DataFrame") -> tuple[list[str], list[int]]:
    """Each row's class by name and by number, or "" and 0.

    The number is the class's id, which is the same in every image. Classes of objects have no
    ids, and are numbered in the order of their names.
    """
    column = next((name for name in CLASS_COLUMNS if name in table), None)
    if column is None:
        return [""] * len(table), [0] * len(table)
    stated = table[column].astype(object).where(table[column].notna(), "")
    names = [spellable(str(name)) for name in stated]
    if column != "object class" and "class" in table and table["class"].dtype.kind in "iu":
        return names, table["class"].tolist()
    ranks = {name: rank for rank, name in enumerate(sorted({"", *names}))}
    return names, [ranks[name] for name in names]
