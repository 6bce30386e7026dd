"""Tables of how many objects there are, by region, time point and class."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from napari_mmnn._objects.counted import Objects

if TYPE_CHECKING:
    import pandas as pd


def counts_by_class(objects: Objects, names: Mapping[int, str]) -> "pd.DataFrame":
    """A row for each region, time point and class in `names`, even where the count is 0."""
    class_ids = sorted(names)
    class_names = [names[class_id] for class_id in class_ids]
    categories = np.searchsorted(class_ids, objects.classes)
    return _count(objects, categories, {"class": class_ids, "class name": class_names})


def counts_by_object_class(
    objects: Objects, table: "pd.DataFrame", names: Sequence[str]
) -> "pd.DataFrame":
    """Like `counts_by_class`, by the column "object class" of the objects' `table`.

    The column "share" is a class's part of all objects in its region and time point. It is NaN
    where there are no objects. Objects with no class of object, such as foci, are not counted.
    """
    index_of = {name: index for index, name in enumerate(names)}
    categories = table["object class"].map(index_of).fillna(-1).to_numpy(int)
    counts = _count(objects, categories, {"object class": list(names)})
    by_class = counts["objects"].to_numpy().reshape(-1, len(names))
    totals = by_class.sum(axis=1, keepdims=True)
    shares = by_class / np.where(totals > 0, totals, np.nan)
    return counts.assign(share=shares.ravel())


def skeleton_totals(
    objects: Objects, table: "pd.DataFrame", names: Mapping[int, str]
) -> dict[str, np.ndarray]:
    """Columns for the rows of `counts_by_class`. Each width counts by its object's length."""
    length_heading = next(name for name in table if name.startswith("length ("))
    width_heading = next(name for name in table if name.startswith("mean width ("))
    categories = np.searchsorted(sorted(names), objects.classes)

    def total(values: "pd.Series") -> np.ndarray:
        return _sums(objects, categories, len(names), values.to_numpy(float))

    length = total(table[length_heading])
    weighted_width = total(table[length_heading] * table[width_heading])
    return {
        f"total {length_heading}": length,
        width_heading: weighted_width / np.where(length > 0, length, np.nan),
        "total branch points": total(table["branch points"]).astype(np.int64),
    }


def _sums(
    objects: Objects, categories: np.ndarray, category_count: int, values: np.ndarray
) -> np.ndarray:
    """The sum of the objects' `values` for each region, time point and category, in that order."""
    row_in_region = objects.times.astype(np.int64) * category_count + categories
    rows_per_region = objects.image.grid[0] * category_count
    sums = [
        np.bincount(row_in_region[members], values[members], rows_per_region)
        for members in objects.members.values()
    ]
    return np.array(sums, float).ravel()


def _count(
    objects: Objects, categories: np.ndarray, category_columns: Mapping[str, Sequence[object]]
) -> "pd.DataFrame":
    """Count the objects in each region, time point and category, with rows in that order.

    `categories` has an index for each object into the lists of `category_columns`, or -1.
    """
    import pandas as pd

    time_count = objects.image.grid[0]
    category_count = len(next(iter(category_columns.values())))
    region_count = len(objects.members)
    rows_per_region = time_count * category_count

    columns: dict[str, object] = {}
    if objects.regions is not None:
        region_ids = np.repeat(np.array(list(objects.members), int), rows_per_region)
        columns["region"] = region_ids
        columns["region name"] = [objects.regions.name(region) for region in region_ids.tolist()]
    if "T" in objects.image.axes:
        columns["t"] = np.tile(np.repeat(np.arange(time_count), category_count), region_count)
    for name, values in category_columns.items():
        columns[name] = list(values) * (time_count * region_count)

    counts = _sums(objects, np.maximum(categories, 0), category_count, categories >= 0)
    columns["objects"] = counts.astype(np.int64)
    return pd.DataFrame(columns)
