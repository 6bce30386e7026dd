"""How much of each class there is: counted tile by tile, then made a table."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mmnn._areas.regions import Regions
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import within
from napari_mmnn._image.view import Box, Image, as_image, label_array
from napari_mmnn._notices import Notice, NoticeKind

if TYPE_CHECKING:
    import pandas as pd

MISSING = -1
AREA_TILE = (1, 1, 1024, 1024)

Tally = Counter[tuple[int, int, int]]
"""Pixels by (region, time point, class), where the class may be `MISSING`. Tallies add up."""

Reference = int | str | Iterable[int | str] | None
"""The classes, by id or name, whose area together is what fractions are fractions of.

One text may name several, as in "tissue,stain".
"""


def missing_pixels(image: Image, box: Box) -> np.ndarray | None:
    """(T, Z, Y, X): where a channel is NaN or infinite. None if that is nowhere."""
    if image.dtype.kind != "f":
        return None
    missing = ~np.isfinite(image.read(box)).all(axis=0)
    return missing if missing.any() else None


def as_labels(labels: Any, image: Image) -> Image:
    """Class ids that stand in for a prediction, checked and not yet read."""
    array = label_array(labels, image)
    if tuple(array.shape) != image.label_shape or np.dtype(array.dtype).kind not in "bui":
        raise MmnnError(f"The labels must be class ids of shape {image.label_shape}.")
    return as_image(array, image.label_axes)


def tally_tile(
    labels: Callable[[Box], np.ndarray], image: Image, regions: Regions, box: Box
) -> Tally:
    """The pixels of a box at one time point. `labels` is not called if no region reaches it."""
    tally: Tally = Counter()
    if not (parts := list(regions.parts(box))):
        return tally
    classes = labels(box).reshape([span.stop - span.start for span in box])
    if classes.min() < 0 or int(classes.max()) >= 2**31:
        raise MmnnError("The labels must be class ids, from 0 up: check that these are labels.")
    width = int(classes.max()) + 2
    codes = classes.astype(np.int64) - MISSING
    if (missing := missing_pixels(image, box)) is not None:
        codes[missing] = 0
    for part, ids in parts:
        pairs, counts = counted(ids * np.int64(width) + codes[within(part, box)])
        for pair, count in zip(pairs.tolist(), counts.tolist(), strict=True):
            if region := pair // width:
                tally[region, box[0].start, pair % width + MISSING] += count
    return tally


def counted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with counts, for values from 0 up, without sorting where they are small."""
    if values.max(initial=0) > 4 * values.size:
        return np.unique(values, return_counts=True)
    counts = np.bincount(values.ravel())
    present = np.flatnonzero(counts)
    return present, counts[present]


def reference_classes(relative_to: Reference, names: Mapping[int, str]) -> tuple[int, ...]:
    """The ids that `relative_to` names; none for the whole region."""
    if relative_to is None:
        return ()
    several = isinstance(relative_to, Iterable) and not isinstance(relative_to, str)
    wanted: list[Any] = list(relative_to) if several else [relative_to]  # type: ignore[arg-type]
    ids = {str(k): k for k in names} | {name: k for k, name in names.items()}
    if isinstance(relative_to, str) and relative_to not in ids:
        wanted = [part.strip() for part in relative_to.split(",")]
    found = [ids.get(one) if isinstance(one, str) else one for one in wanted]
    for one, class_id in zip(wanted, found, strict=True):
        if class_id not in names:
            known = ", ".join(f"{k} ({name})" for k, name in names.items())
            raise MmnnError(f"There is no class {one!r} to measure against: choose from {known}.")
    return tuple(k for k in names if k in found)


def pixel_size(image: Image) -> tuple[str, float] | None:
    """The heading for areas or volumes, and that of one pixel; None without a calibration."""
    deep = image.size("Z") > 1
    side = image.spacing.get("X") or image.spacing.get("Y")
    if not side or (deep and "Z" not in image.spacing):
        return None
    quantity, power = ("volume", "³") if deep else ("area", "²")
    size = math.prod(image.spacing.get(axis, side) for axis in ("ZYX" if deep else "YX"))
    return f"{quantity} ({image.unit or 'unit'}{power})", size


def area_table(
    tally: Tally,
    image: Image,
    regions: Regions,
    names: Mapping[int, str],
    relative_to: Reference = None,
) -> "pd.DataFrame":
    """A row for each region, time point and class. `names` has every class, 0 first.

    Missing pixels are in no class and in no fraction's denominator.
    """
    import pandas as pd

    reference = reference_classes(relative_to, names)
    others = sorted({k for _, _, k in tally} - {MISSING, *names})
    classes = [*names, *others]
    groups = sorted({key[:2] for key in tally})
    groups += [(region, 0) for region in sorted(regions.named.keys() - {g[0] for g in groups})]
    groups.sort()
    counts = np.array([[tally[*group, k] for k in (MISSING, *classes)] for group in groups], int)
    missing, pixels = np.hsplit(counts.reshape(len(groups), len(classes) + 1), [1])
    whole = pixels[:, np.isin(classes, reference or classes)].sum(axis=1, keepdims=True)

    region, t = np.repeat(np.array(groups, int).reshape(-1, 2), len(classes), axis=0).T
    columns: dict[str, Any] = {"region": region}
    columns["region name"] = [regions.name(k) for k in region.tolist()]
    if "T" in image.axes:
        columns["t"] = t
    columns["class"] = np.tile(classes, len(groups))
    columns["class name"] = [names.get(k, f"class {k}") for k in classes] * len(groups)
    columns["pixels"] = pixels.ravel()
    if size := pixel_size(image):
        columns[size[0]] = pixels.ravel() * size[1]
    columns["fraction"] = (pixels / np.where(whole > 0, whole, np.nan)).ravel()
    if reference:
        columns["relative to"] = reference_name(reference, names)
    columns["missing pixels"] = np.repeat(missing, len(classes))
    return pd.DataFrame(columns)


def reference_name(reference: Sequence[int], names: Mapping[int, str]) -> str:
    return " + ".join(names[k] for k in reference)


def area_warnings(tally: Tally, regions: Regions) -> list[Notice]:
    """What the user must be told along with the table."""
    warnings = []
    if missing := sum(count for (_, _, k), count in tally.items() if k == MISSING):
        text = (
            f"{missing:,} of {tally.total():,} pixels are missing (NaN or infinite): they are "
            "left out of every area and fraction."
        )
        warnings.append(Notice(NoticeKind.MISSING_PIXELS, text))
    measured = {region for region, _, _ in tally}
    if empty := [name for region, name in regions.named.items() if region not in measured]:
        text = (
            f"No pixel of the image lies in {', '.join(map(repr, empty[:5]))}"
            f"{' and others' * (len(empty) > 5)}: check that the regions were drawn on this image."
        )
        warnings.append(Notice(NoticeKind.REGIONS, text))
    elif not measured:
        text = "The mask of regions is 0 everywhere, so nothing was measured."
        warnings.append(Notice(NoticeKind.REGIONS, text))
    return warnings
