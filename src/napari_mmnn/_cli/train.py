"""`mmnn train`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_mmnn._cli import shared
from napari_mmnn._measure.objects import ObjectSettings
from napari_mmnn._model.file import read_json
from napari_mmnn._project.file import is_project_path, load_project
from napari_mmnn._project.project import Project
from napari_mmnn._training import fit, validation
from napari_mmnn._training.monitor import Monitor


def train(
    images: Annotated[
        list[Path], typer.Argument(metavar="IMAGE...", help="Images, or one project.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file, *.mmnn.json.")],
    points: shared.Points = None,
    counter_points: shared.CounterPoints = None,
    gold: shared.Gold = None,
    unknown: shared.Unknown = None,
    preset: Annotated[
        str | None,
        typer.Option(
            help="auto (the default), logical, two-layer, thresholded-join, three-layer or "
            "four-layer; or a .json file with a list of layers."
        ),
    ] = None,
    axes: shared.Axes = None,
    scene: shared.Scene = None,
    spacing: shared.Spacing = None,
    seed: Annotated[int | None, typer.Option(help="The same seed repeats a run.")] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="Any option of fit or of Model.with_objects, such as radius=4 or min_size=20.",
        ),
    ] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Fit a model to points, gold standards or both. Ctrl-C keeps the best weights so far."""
    shared.refuse_to_replace([output], overwrite)
    if not any(map(is_project_path, images)):
        project = Project()
        examples = shared.read_examples(
            images, points, counter_points, gold, unknown, axes, scene, shared.numbers(spacing)
        )
    else:
        shared.refuse_beside_project(
            images[1:], points, counter_points, gold, unknown, axes, scene, spacing
        )
        project = load_project(images[0])
        examples = project.examples()
    options = (
        shared.parsed(changes or ())
        | _architecture(preset)
        | ({} if seed is None else {"seed": seed})
    )
    for_objects = {
        name: options.pop(name) for name in ObjectSettings.model_fields if name in options
    }
    settings = project.settings.changed(**options)
    objects = (
        shared.object_settings(project.objects, for_objects) if for_objects else project.objects
    )
    fit.warn_of_unused(settings, options)

    with shared.progress_bar() as bar:
        task = bar.add_task("Training", total=None)
        monitor = Monitor(lambda done, total: bar.update(task, completed=done, total=total))
        model = fit.train(fit.as_examples(examples), settings, monitor)
        model = Project(classes=project.classes, objects=objects).finished(model)
        model.save(output)
    print(f"Saved {output}")
    if trained := validation.score_on_gold(model, examples, settings.gold_ids):
        shared.print_scores("On the pixels used for training:", trained)
        if not monitor.interrupted and (
            held_back := validation.score_held_back(examples, settings)
        ):
            shared.print_scores("On regions held back from a second training:", held_back)


def _architecture(preset: str | None) -> dict[str, Any]:
    if preset is None:
        return {}
    if preset.lower().endswith(".json"):
        return {"preset": "custom", "layers": read_json(Path(preset), "list of layers")}
    return {"preset": preset}
