"""The samples and the reader that the manifest names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn import _samples
from napari_mmnn._gui.binding.layer_data import LayerData, project_layers
from napari_mmnn._image.view import as_image
from napari_mmnn._project.file import is_project_path, load_project
from napari_mmnn._project.project import ClassStyle, Project, Sheet

PLUGIN, DOCK = "napari-mmnn", "Segment from clicks"


def immunohistochemistry() -> list[LayerData]:
    image, points, classes = _samples.immunohistochemistry()
    sheet = Sheet("immunohistochemistry", as_image(image), points, classes)
    styles = {1: ClassStyle(name="gland", colour="#00ffff")}
    return project_layers(Project([sheet], styles), untouched=True)


def beans_and_washers() -> list[LayerData]:
    scene = _samples.beans_and_washers()
    sheet = Sheet(
        "beans and washers (synthetic)",
        as_image(scene.image),
        *_samples.bean_clicks(scene),
        paint=scene.gold,
        holds_classes=True,
    )
    styles = {
        1: ClassStyle(name="bean", colour="#00ffff"),
        2: ClassStyle(name="washer", colour="#ffd92f"),
    }
    layers = project_layers(Project([sheet], styles, unpainted="background"), untouched=True)
    for data, options, kind in layers:
        if kind == "labels" and np.any(data):
            options["visible"] = False  # it would be taken for the result
    return layers


def reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    names = [path] if isinstance(path, str) else path
    known = all(is_project_path(name) or str(name).lower().endswith(".mmnn.json") for name in names)
    return _read if known and len(names) == 1 else None


def _read(path: str | list[str]) -> list[Any]:
    name = path if isinstance(path, str) else path[0]
    if is_project_path(name):
        layers = project_layers(load_project(name), name)
        open_dock()
        return layers
    if dock := open_dock():
        dock.plugin.files.open(Path(name))
    return [(None,)]  # napari's way of saying that a file was read and has no layers


def open_dock() -> Any:
    """The dock of the viewer that the user is in, or None if there is no window."""
    import napari

    viewer = napari.current_viewer()
    return viewer and viewer.window.add_plugin_dock_widget(PLUGIN, DOCK)[1]
