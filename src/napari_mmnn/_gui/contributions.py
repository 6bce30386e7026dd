"""The readers, the writer and the samples that the manifest names."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
import npe2
import numpy as np

from napari_mmnn import _samples
from napari_mmnn._errors import UnknownAxes
from napari_mmnn._gui.controller import controller_of
from napari_mmnn._gui.outputs.layer_data import LayerData, arrival_layers
from napari_mmnn._gui.state.annotations import default_style
from napari_mmnn._gui.state.arrival import Arrival, image_arrival
from napari_mmnn._image.view import as_image
from napari_mmnn._io.images import is_image_path, is_large, stored_pixels
from napari_mmnn._io.outlines.reading import is_outline_path
from napari_mmnn._io.writers.image import write_image
from napari_mmnn._project.annotated_image import AnnotatedImage
from napari_mmnn._project.file import is_project_path, load_project
from napari_mmnn._project.project import Project
from napari_mmnn._training.settings import Settings

PLUGIN, DOCK = "napari-mmnn", "Segment from clicks"
_NO_LAYERS = [(None,)]  # napari's way of saying that a file was read all the same


def _sample(image: AnnotatedImage, *names: str, **choices: Any) -> list[LayerData]:
    styles = {k: default_style(k).changed(name=name) for k, name in enumerate(names, 1)}
    return arrival_layers(Arrival(Project([image], styles, **choices), sample=True))


def nuclei() -> list[LayerData]:
    image = AnnotatedImage("nuclei", *_samples.nuclei())
    return _sample(image, "nucleus", settings=Settings(objects=True))


def immunohistochemistry() -> list[LayerData]:
    image, points, classes = _samples.immunohistochemistry()
    return _sample(
        AnnotatedImage("immunohistochemistry", as_image(image), points, classes), "stain"
    )


def brain() -> list[LayerData]:
    return _sample(AnnotatedImage("brain", *_samples.brain()), "brain")


def beans_and_washers() -> list[LayerData]:
    scene, name = _samples.beans_and_washers(), "beans and washers (synthetic)"
    marks = *_samples.bean_clicks(scene), scene.gold
    image = AnnotatedImage(name, as_image(scene.image), *marks, holds_classes=True)
    return _sample(image, "bean", "washer", unpainted="background")


def reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    """For models and projects."""
    name = _one(path)
    known = name and (is_project_path(name) or name.name.lower().endswith(".mmnn.json"))
    return _read_saved if known else None


def image_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    name = _one(path)
    return _read_image if name and is_image_path(name) else None


def tiff_reader(path: str | list[str]) -> Callable[[Any], list[Any]]:
    """Large and pyramidal TIFFs stay on disk. All others are read by napari's own reader.

    Refusing those would show an error to a user who has chosen this plugin for every TIFF.
    """
    name = _one(path)
    return _read_large_tiff if name and is_large(name) else _read_with_napari


def outline_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    name = _one(path)
    return _read_outlines if name and is_outline_path(name) else None


def write_layer(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """An Image or Labels layer with its calibration, which napari's own writer drops."""
    viewer = napari.current_viewer()
    image = viewer and controller_of(viewer).pictures.as_image(meta["name"])
    if image is None:
        data = data[0] if meta.get("multiscale") else data
        named = "".join(map(str, meta["axis_labels"])).upper()
        axes = (
            named
            if named.isalpha() and len(named) == len(meta["scale"])
            else "TZYX"[-len(meta["scale"]) :]
        )
        units = dict(
            zip(axes, zip(np.abs(meta["scale"]), meta["units"], strict=True), strict=False)
        )
        steps = {
            a: (x * unit).m_as("µm")
            for a, (x, unit) in units.items()
            if a in "ZYX" and unit.is_compatible_with("µm")
        }
        image = replace(
            as_image(data, axes + "C" * meta.get("rgb", False), steps), unit="µm" if steps else None
        )
    write_image(path, image, labels="contrast_limits" not in meta)
    return [path]


def open_dock() -> Any:
    """The dock of the viewer that the user is in, or None if there is no window."""
    viewer = napari.current_viewer()
    return viewer and viewer.window.add_plugin_dock_widget(PLUGIN, DOCK)[1]


def _one(path: str | list[str]) -> Path | None:
    names = [path] if isinstance(path, str | Path) else path
    return Path(names[0]) if len(names) == 1 else None


def _read_saved(path: Any) -> list[Any]:
    name: Any = _one(path)
    if is_project_path(name):
        layers = arrival_layers(Arrival(load_project(name), name))
        open_dock()
        return layers
    if dock := open_dock():
        dock.state.files.open(name)
    return _NO_LAYERS


def _read_image(path: Any) -> list[Any]:
    from napari.utils.notifications import show_warning

    arrival = image_arrival(_one(path))  # type: ignore[arg-type]
    for note in arrival.notes:
        show_warning(note)
    return arrival_layers(arrival)


def _read_large_tiff(path: Any) -> list[Any]:
    try:
        return _read_image(path)
    except UnknownAxes:
        # The dock asks for the axes, as it does for any layer that does not name them.
        return [(stored_pixels(_one(path)),)]  # type: ignore[arg-type]


def _read_with_napari(path: str | list[str]) -> list[Any]:
    paths = [path] if isinstance(path, str) else path
    return npe2.read(paths, stack=not isinstance(path, str), plugin_name="napari")


def _read_outlines(path: Any) -> list[Any]:
    if dock := open_dock():
        dock.controller.attempt(lambda: dock.files.import_marks(_one(path)))
    return _NO_LAYERS
