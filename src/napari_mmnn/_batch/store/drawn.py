"""What a folder keeps of the corrections and regions that were drawn on an image."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn._areas.regions import Shape
from napari_mmnn._atomic import atomic_path
from napari_mmnn._batch.options import ImageWork
from napari_mmnn._batch.store.records import HIDDEN, short_name
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.sparse import SparseArray

Drawn = Sequence[Shape] | SparseArray | None


def work_digest(work: ImageWork) -> str:
    """Changes with the corrections, regions, objects and checks of an image; "" if it has none."""
    parts = [work.corrections.digest() if work.corrections else None, _described(work.regions)]
    if work.instances is not None:
        parts.append(work.instances.digest())
    if work.instance_classes is not None:
        parts.append(sorted(work.instance_classes.items()))
    for check in filter(None, (work.spot_check, work.count_check)):
        parts.append(check.model_dump_json(include={"seed", "answers"}))
    return short_name(repr(tuple(parts))) if any(parts) else ""


def keep_regions(folder: Path, regions: Drawn) -> Any:
    """For the record. A painted mask goes into a file of its own."""
    described = _described(regions)
    if isinstance(regions, SparseArray):
        with atomic_path(_mask_path(folder, described)) as draft, draft.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **regions.to_saved())
    return described


def kept_regions(folder: Path, described: Any) -> Drawn:
    if not isinstance(described, dict):
        return [Shape.checked(shape) for shape in described] if described else None
    try:
        with np.load(_mask_path(folder, described)) as saved:
            return SparseArray.from_saved(saved["layout"], saved["values"])
    except (OSError, ValueError, KeyError):
        raise MmnnError(f"{folder} has lost an image's regions: run the batch again.") from None


def _described(regions: Drawn) -> Any:
    if isinstance(regions, SparseArray):
        return {"mask": regions.digest()}
    return [shape.model_dump(mode="json") for shape in regions] if regions else None


def _mask_path(folder: Path, described: dict[str, Any]) -> Path:
    return folder / HIDDEN / "regions" / f"{short_name(repr(described))}.npz"
