"""`mmnn demo`."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from napari_mmnn import _samples
from napari_mmnn._atomic import atomic_path
from napari_mmnn._cli import shared
from napari_mmnn._image.view import as_image
from napari_mmnn._inspection.plot import plot
from napari_mmnn._io.points import write_points
from napari_mmnn._io.writers.image import write_image
from napari_mmnn._training.example import Example
from napari_mmnn._training.fit import fit
from napari_mmnn._training.metrics import evaluate


def demo(
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write files to this folder; open no window."),
    ] = None,
) -> None:
    """Open napari with a worked sample. With no display, write it to files."""
    if output is None:
        obstacle = _why_no_window()
        if not obstacle:
            from napari_mmnn._gui.demo import run

            run()
            return
        print(f"{obstacle}, so the demo goes to files.")
    _write(_unused(output or Path("mmnn-demo")))


def _why_no_window() -> str:
    if sys.platform == "linux" and not (
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    ):
        return "There is no display"
    if not any(map(find_spec, ("PyQt6", "PySide6", "PyQt5"))):
        return "Qt is not installed (the extra 'app' brings it)"
    return ""


def _unused(folder: Path) -> Path:
    """An earlier demo's files may have been edited, so they are left alone."""
    chosen, number = folder, 1
    while chosen.is_file() or (chosen.is_dir() and any(chosen.iterdir())):
        number += 1
        chosen = folder.resolve().with_name(f"{folder.resolve().name}-{number}")
    return chosen


def _write(folder: Path) -> None:
    import imagecodecs

    print("Segmenting a synthetic scene from six clicks. The first run compiles the kernels.")
    scene = _samples.beans_and_washers()
    points, classes = _samples.bean_clicks(scene)
    example = Example(scene.image, points, classes)
    model = fit(example)
    labels = model.predict(scene.image)
    with atomic_path(folder / "image.png") as draft:
        draft.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(scene.image)))
    write_points(folder / "points.csv", points, classes, "YX")
    for name, ids in {"gold.tif": scene.gold, "labels.tif": labels}.items():
        write_image(folder / name, as_image(ids), labels=True)
    model.save(folder / "model.mmnn.json")
    plot(model, "neurons", folder / "neurons.png", example=example)
    shared.print_scores("Against the scene's exact mask:", evaluate(labels, scene.gold))
    print(f"The image, points, model, labels and neurons are in {folder}")
