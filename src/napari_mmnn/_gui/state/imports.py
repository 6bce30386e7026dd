"""Taking in points, outlines and regions from Fiji, QuPath and tables."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._gui.state.viewport import is_huge
from napari_mmnn._io.outlines.figures import ClassNames
from napari_mmnn._io.outlines.reading import read_cells, read_outlines, read_regions
from napari_mmnn._io.points import read_points
from napari_mmnn._training.annotations import MAX_CLICKS

USES = ("regions", "points", "gold standard", "given objects")


def import_marks(state: DockState, path: Path, use: str) -> None:
    """Points and regions join those that the image has."""
    annotations = state.annotations
    notes = list[str]()
    if (annotated := annotations.image) is None:
        raise MmnnError(f"{path.name} is in the pixels of an image: open that image first.")
    image = annotated.image
    roles = [use]
    if "C" in image.axes[1:-1]:
        raise MmnnError(
            "This layer has channels among its axes: open its file under Files > Open image."
        )
    names = ClassNames(
        {k: style.name for k, style in state.training.classes().items() if annotations.feeding()}
    )
    values: dict[str, Any] = {}
    if use == "points":
        places, classes = read_points(
            path,
            image,
            default_class=annotations.active_class,
            names=names,
            warn=notes.append,
            most=MAX_CLICKS,
        )
        roles = ["prototypes", "counter-prototypes"]
        values = {
            "points": np.vstack([annotated.points, places]),
            "classes": np.append(annotated.classes, classes),
        }
    elif use == "regions":
        values["regions"] = (*annotated.regions, *read_regions(path, image, warn=notes.append))
    elif is_huge(image):
        raise MmnnError("This image is too large for outlines: import them as points or regions.")
    elif use == "given objects":
        cells = read_cells(path, image, warn=notes.append)
        values = {"given_objects": cells.ids, "given_classes": cells.classes}
    else:
        outlines = read_outlines(path, image, warn=notes.append)
        classed = len(set(outlines.classes.values())) > 1
        ids = outlines.by_class(names) if classed else outlines.ids
        values = {"paint": ids, "corner": (), "holds_classes": classed}
    for class_id, name in names.names.items():
        annotations.style_class(class_id, name=name[:200])
    state.files.imported.emit(replace(annotated, **values), roles)
    state.status.notify(" ".join(notes), error=bool(notes))
