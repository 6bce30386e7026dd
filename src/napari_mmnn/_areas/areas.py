"""How much of each class there is: counted tile by tile, then made a table."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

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


def as_labels(labels: object, image: Image) -> Image:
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
    highest = int(classes.max())
    if classes.min() < 0 or highest >= 2**31:
        raise MmnnError("The labels must be class ids, from 0 up: check that these are labels.")
    # A region and a class are packed into one number, so that one histogram counts all pairs.
    code_count = highest - MISSING + 1
    missing = missing_pixels(image, box)
    t = box[0].start
    if missing is None and highest == 0:  # as on the glass of a slide
        for part, ids in parts:
            _tally_background(tally, np.broadcast_to(ids, classes[within(part, box)].shape), t)
        return tally
    codes = classes.astype(np.int64) - MISSING
    if missing is not None:
        codes[missing] = 0
    for part, ids in parts:
        pairs, counts = counted(ids * np.int64(code_count) + codes[within(part, box)])
        for pair, count in zip(pairs.tolist(), counts.tolist(), strict=True):
            region, code = divmod(pair, code_count)
            if region:
                tally[region, t, code + MISSING] += count
    return tally


def _tally_background(tally: Tally, region_ids: np.ndarray, t: int) -> None:
    is_one_value = not any(region_ids.strides)  # broadcast, as where there are no regions
    if is_one_value or region_ids.min() == region_ids.max():
        present, counts = np.array([region_ids.flat[0]]), np.array([region_ids.size])
    else:
        present, counts = counted(region_ids)
    for region, count in zip(present.tolist(), counts.tolist(), strict=True):
        if region:
            tally[region, t, 0] += count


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
    ids = {str(class_id): class_id for class_id in names}
    ids |= {name: class_id for class_id, name in names.items()}
    wanted: list[int | str]
    if isinstance(relative_to, str) and relative_to not in ids:
        wanted = [part.strip() for part in relative_to.split(",")]
    elif isinstance(relative_to, str) or not isinstance(relative_to, Iterable):
        wanted = [relative_to]
    else:
        wanted = list(relative_to)
    chosen = []
    for entry in wanted:
        class_id = ids.get(entry) if isinstance(entry, str) else entry
        if class_id not in names:
            known = ", ".join(f"{k} ({name})" for k, name in names.items())
            raise MmnnError(f"There is no class {entry!r} to measure against: choose from {known}.")
        chosen.append(class_id)
    return tuple(class_id for class_id in names if class_id in chosen)


def pixel_size(image: Image) -> tuple[str, float] | None:
    """The heading for areas or volumes, and that of one pixel; None without a calibration."""
    side = image.spacing.get("X") or image.spacing.get("Y")
    if not side:
        return None
    unit = image.unit or "unit"
    height = image.spacing.get("Y", side)
    if image.size("Z") == 1:
        return f"area ({unit}²)", height * side
    if "Z" not in image.spacing:
        return None
    return f"volume ({unit}³)", image.spacing["Z"] * height * side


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
    unnamed = sorted({class_id for _, _, class_id in tally} - {MISSING, *names})
    classes = [*names, *unnamed]
    # A group is a region at a time point. A region with no pixels gets rows of zeros.
    measured = {(region, t) for region, t, _ in tally}
    empty = regions.named.keys() - {region for region, _ in measured}
    groups = sorted(measured | {(region, 0) for region in empty})
    pixels = np.array([[tally[*group, k] for k in classes] for group in groups], int)
    pixels = pixels.reshape(len(groups), len(classes))
    missing = np.array([tally[*group, MISSING] for group in groups], int)
    whole = pixels[:, np.isin(classes, reference or classes)].sum(axis=1, keepdims=True)

    region, t = np.repeat(np.array(groups, int).reshape(-1, 2), len(classes), axis=0).T
    columns: dict[str, object] = {"region": region}
    columns["region name"] = [regions.name(k) for k in region.tolist()]
    if "T" in image.axes:
        columns["t"] = t
    columns["class"] = np.tile(classes, len(groups))
    columns["class name"] = [names.get(k, f"class {k}") for k in classes] * len(groups)
    columns["pixels"] = pixels.ravel()
    if calibration := pixel_size(image):
        heading, size = calibration
        columns[heading] = pixels.ravel() * size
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
