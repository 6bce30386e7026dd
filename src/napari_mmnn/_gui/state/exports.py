"""Writing the numbers and the objects to files."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._gui.state.jobs import Job
from napari_mmnn._gui.state.maps import OBJECTS, Map, whole_image
from napari_mmnn._io.outlines.writing import write_outlines
from napari_mmnn._io.tables import write_table
from napari_mmnn._io.writers.image import write_image

if TYPE_CHECKING:
    import pandas as pd

TABLES = (".csv", ".xlsx")
OBJECT_FILES = (*TABLES, ".zip", ".geojson", ".tif", ".zarr")


def export_objects(state: DockState, path: Path) -> None:
    """By the suffix: the table, Fiji's ROIs, QuPath's GeoJSON, or an image of the ids."""
    counted = state.counting.value
    if counted is None:
        raise MmnnError("Press 'Count objects' first.")
    objects = counted.objects
    suffix = path.suffix.lower()

    def work(job: Job) -> None:
        if suffix in TABLES:
            write_table(path, counted.table)
        elif suffix in (".zip", ".geojson"):
            write_outlines(
                path, objects.ids, objects.image, table=counted.table, progress=job.progress
            )
        else:
            ids = Map(OBJECTS, None, objects.ids_in, dtype=np.uint32)
            write_image(path, whole_image(ids, objects.image), labels=True)

    state.saving.submit(
        work, lambda _: state.status.notify(f"Saved {objects.count:,} objects in {path.name}.")
    )


def export_table(state: DockState, path: Path, table: "pd.DataFrame") -> None:
    """A table about the image on show, which gets a column with that image's name."""
    write_table(path, table.assign(image=state.annotations.shown_image().file_name))
    state.status.notify(f"Saved {path.name}.")
