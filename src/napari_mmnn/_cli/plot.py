"""`mmnn plot`."""

from pathlib import Path
from typing import Annotated

import typer

from napari_mmnn._cli import shared
from napari_mmnn._errors import MmnnError
from napari_mmnn._inspection import plot as plots
from napari_mmnn._inspection.landscape import Measure
from napari_mmnn._project.file import is_project_path, load_project


def plot(
    model: Annotated[Path, typer.Argument(help="A model; or a project, which brings its images.")],
    kind: plots.Kind,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .png or .svg file.")],
    image: Annotated[list[Path] | None, typer.Option(help="For all but network and curve.")] = None,
    points: shared.Points = None,
    counter_points: shared.CounterPoints = None,
    gold: shared.Gold = None,
    unknown: shared.Unknown = None,
    axes: shared.Axes = None,
    scene: shared.Scene = None,
    weight: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LAYER,NEURON,INPUT", help="Twice: a landscape's axes, counted from 1."
        ),
    ] = None,
    measure: Annotated[Measure, typer.Option(help="A landscape's height.")] = "accuracy",
    overwrite: shared.Overwrite = False,
) -> None:
    """Draw the network, its training, an accuracy landscape, its neurons or its errors."""
    shared.refuse_to_replace([output], overwrite)
    if is_project_path(model) and not image and kind not in ("network", "curve"):
        shared.refuse_beside_project(points, counter_points, gold, unknown, axes, scene)
        examples = load_project(model).examples()
    else:
        examples = shared.read_examples(
            image or [], points, counter_points, gold, unknown, axes, scene
        )
    if not examples and kind not in ("network", "curve"):
        raise MmnnError(f"The plot {kind!r} needs an image: give --image.")
    try:
        weights = [[int(number) for number in address.split(",")] for address in weight or ()]
    except ValueError:
        raise MmnnError("Give each --weight as three whole numbers, such as 2,1,1.") from None
    plots.plot(
        shared.read_model(model),
        kind,
        output,
        example=examples or None,
        weights=weights,
        measure=measure,
    )
    print(f"Saved {output}")
