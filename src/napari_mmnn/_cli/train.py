"""`mmnn train`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_mmnn._analysis.areas import class_names
from napari_mmnn._api.model import Model
from napari_mmnn._cli import shared
from napari_mmnn._cli.object_classes import read_marks, with_object_classes
from napari_mmnn._model.file import read_json
from napari_mmnn._objects import ObjectSettings
from napari_mmnn._project.file import is_project_path, load_project
from napari_mmnn._project.project import Project
from napari_mmnn._training import fit, validation
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.settings import JOINING, Settings


def train(
    images: Annotated[
        list[Path], typer.Argument(metavar="IMAGE...", help="Images, or one project.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file, *.mmnn.json.")],
    points: shared.Points = None,
    counter_points: shared.CounterPoints = None,
    gold: shared.Gold = None,
    unknown: shared.Unknown = None,
    object_classes: Annotated[
        list[Path] | None,
        typer.Option(
            help="For each image, points on a few objects of each kind, with the kind as their "
            "class. A batch then counts by kind."
        ),
    ] = None,
    objects_from: Annotated[
        list[Path] | None,
        typer.Option(help="For each image, another tool's objects for --object-classes to class."),
    ] = None,
    preset: Annotated[
        str | None,
        typer.Option(
            help="auto (the default), logical, two-layer, thresholded-join, three-layer or "
            "four-layer; or a .json file with a list of layers."
        ),
    ] = None,
    names: shared.Names = None,
    axes: shared.Axes = None,
    scene: shared.Scene = None,
    spacing: shared.Spacing = None,
    seed: Annotated[int | None, typer.Option(help="The same seed repeats a run.")] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="Any option of fit or of Model.with_objects, such as objects=true, "
            "channels=DAPI,GFP or min_size=20.",
        ),
    ] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Fit a model to points, gold standards or both. Ctrl-C keeps the best weights so far."""
    shared.refuse_to_replace([output], overwrite)
    legend = shared.Legend()
    if not any(map(is_project_path, images)):
        project = Project()
        examples = shared.read_examples(
            images,
            points,
            counter_points,
            gold,
            unknown,
            axes,
            scene,
            shared.numbers(spacing),
            legend,
            names,
        )
    else:
        shared.refuse_beside_project(
            images[1:], points, counter_points, gold, unknown, axes, scene, spacing, names
        )
        project = load_project(images[0])
    options = (
        ({"gold_ids": legend.gold_ids} if legend.gold_ids else {})
        | shared.parsed(changes or ())
        | _architecture(preset)
        | ({} if seed is None else {"seed": seed})
    )
    if names and str(options.get("channels")) in examples[0].view.channels:
        # With _w{channel}, channels=1 means the file _w1 and not the second channel.
        options["channels"] = str(options["channels"])
    for_objects = _take_object_settings(options)
    shared.object_settings(None, for_objects)  # a mistake should not cost the training
    settings = project.settings.changed(**options)
    fit.warn_of_unused(settings, options)
    if is_project_path(images[0]):
        examples = project.examples(settings.objects)
    marks = read_marks(examples, object_classes, objects_from)
    fit.download_network(settings)

    with shared.progress_bar() as bar:
        task = bar.add_task("Training", total=None)
        monitor = Monitor(lambda done, total: bar.update(task, completed=done, total=total))
        fitted = fit.train(fit.as_examples(examples), settings, monitor)
        spec = replace(project, settings=settings).finished(project.with_answers(fitted)).spec
        objects = spec.objects
        if for_objects:
            objects = shared.object_settings(objects, for_objects)
        named = {k: name for k, name in legend.classes.names.items() if k in fitted.classes}
        if settings.preset in JOINING and len(named) < len(legend.classes.names):
            named = {1: " or ".join(legend.classes.names.values())}
        spec = spec.changed(objects=objects, class_names=spec.class_names | named)
        model = Model(with_object_classes(spec, marks))
        model.save(output)
    classes = ", ".join(f"{k} = {name}" for k, name in class_names(model.spec).items())
    print(f"Saved {output}", *[f"Classes: {classes}"] * bool(model.spec.class_names), sep="\n")
    if trained := validation.score_on_gold(model, examples, settings.gold_ids):
        shared.print_scores("On the pixels used for training:", trained)
        if not monitor.interrupted and (
            held_back := validation.score_held_back(examples, settings)
        ):
            shared.print_scores("On regions held back from a second training:", held_back)


def _take_object_settings(options: dict[str, Any]) -> dict[str, Any]:
    """`radius` alone is that of the paper's discs; `objects.radius` is that of the objects."""
    plain = ObjectSettings.model_fields.keys() - Settings.model_fields.keys()
    return {
        name.removeprefix("objects."): options.pop(name)
        for name in list(options)
        if name in plain or name.startswith("objects.")
    }


def _architecture(preset: str | None) -> dict[str, Any]:
    if preset is None:
        return {}
    if preset.lower().endswith(".json"):
        return {"preset": "custom", "layers": read_json(Path(preset), "list of layers")}
    return {"preset": preset}
