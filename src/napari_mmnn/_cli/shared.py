"""Options and reading that several commands have in common."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from napari_mmnn._api.model import Model, load
from napari_mmnn._batch.options import ImageWork, Work
from napari_mmnn._errors import MmnnError, UnknownAxes
from napari_mmnn._experiment.images import read
from napari_mmnn._experiment.proposals import names_warning
from napari_mmnn._image.calibration import spacing_notice, with_spacing
from napari_mmnn._image.view import Image, rearrange
from napari_mmnn._io.images import is_image_path, read_mask
from napari_mmnn._io.notes import give_notes
from napari_mmnn._io.outlines.figures import ClassNames
from napari_mmnn._io.outlines.reading import is_outline_path, read_outlines
from napari_mmnn._io.points import read_points
from napari_mmnn._objects import ObjectSettings
from napari_mmnn._project.file import is_project_path, load_project
from napari_mmnn._training.annotations import MAX_CLICKS
from napari_mmnn._training.example import Example
from napari_mmnn._training.metrics import METRIC_NAMES

Axes = Annotated[
    str | None, typer.Option(help="The images' axes, such as ZCYX, where the file does not say.")
]
Spacing = Annotated[
    str | None,
    typer.Option(help="The pixel size in µm in place of the files': 0.1, or 0.5,0.1,0.1 in 3D."),
]
Names = Annotated[
    str | None,
    typer.Option(
        metavar="PATTERN",
        help='A pattern for the file names, such as "{well}_s{site}_{channel}.tif". Files that '
        "differ only in {channel}, {z} or {t} are one image. Every other field becomes a column.",
    ),
]
Scene = Annotated[int | None, typer.Option(help="Which scene of a file to use, from 0.")]
Points = Annotated[
    list[Path] | None,
    typer.Option(
        help="A table, ROI or GeoJSON file for each image. With no class they are prototypes."
    ),
]
CounterPoints = Annotated[
    list[Path] | None, typer.Option(help="A file of counter-prototypes for each image.")
]
Gold = Annotated[
    list[Path] | None, typer.Option(help="A mask, or outlines from Fiji or QuPath, for each image.")
]
Unknown = Annotated[
    int | None, typer.Option(help="The id in the masks that stands for 'not annotated'.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace results that exist.")]


@dataclass
class Legend:
    """What the files say of their ids, filled in as they are read."""

    classes: ClassNames = field(default_factory=ClassNames)
    gold_ids: str = ""


def read_model(path: Path) -> Model:
    if is_image_path(path) or path.is_dir():
        raise MmnnError(f"{path} is no model: give the model first, such as model.mmnn.json.")
    if not is_project_path(path):
        return load(path)
    model = load_project(path, images=False).model
    if model is None:
        raise MmnnError(f"The project {path} has no model yet: run mmnn train on it first.")
    return model


def read_work(path: Path) -> Work:
    """What a project knows of its images; a model knows nothing."""
    known = load_project(path, images=False).work() if is_project_path(path) else {}
    return {place: ImageWork(**fields) for place, fields in known.items()}


def read_examples(
    images: Sequence[Path],
    points: Sequence[Path] | None,
    counter_points: Sequence[Path] | None,
    gold: Sequence[Path] | None,
    unknown: int | None,
    axes: str | None,
    scene: int | None,
    spacing: Sequence[float] | None = None,
    legend: Legend | None = None,
    names: str | None = None,
) -> list[Example]:
    legend = legend or Legend()
    for flag, files in ("--points", points), ("--counter-points", counter_points), ("--gold", gold):
        check_one_for_each(images, files, flag)
    for path in images:
        if axes is None and path.is_dir() and not is_image_path(path):
            raise MmnnError(
                f"{path} is a folder: name the images to train on. If its files are the slices of "
                "one stack, give the axes, such as --axes ZYX."
            )
    if not names and (warning := names_warning(images[:1])):
        give_notes([warning])
    views = []
    for path in images:
        image = read(path, axes=axes, scene=scene, names=names)
        if notice := spacing_notice(image, spacing):
            give_notes([f"{path}: {notice}"])
        views.append(with_spacing(image, spacing))
    marked: list[Sequence[Any]] = []
    for index, image in enumerate(views):
        tables = [
            read_points(files[index], image, default_class=k, names=legend.classes, most=MAX_CLICKS)
            for files, k in ((points, 1), (counter_points, 0))
            if files
        ]
        columns: list[Any] = [np.concatenate(column) for column in zip(*tables, strict=True)]
        marked.append(columns or [None, None])
    masks = read_golds(gold, views, unknown, legend) if gold else [None] * len(views)
    return [
        Example(image, places, classes, mask)
        for image, (places, classes), mask in zip(views, marked, masks, strict=True)
    ]


def check_one_for_each(images: Sequence[object], files: Sequence[Path] | None, flag: str) -> None:
    if files and len(files) != len(images):
        raise MmnnError(
            f"There are {len(images)} image(s) and {len(files)} {flag}: give one "
            "for each image, in the same order."
        )


def read_golds(
    paths: Sequence[Path], images: Sequence[Image], unknown: int | None, legend: Legend
) -> list[Any]:
    """Each in its image's label axes. Outlines are objects, unless they are of several classes."""
    pairs = list(zip(paths, images, strict=True))
    drawn = [read_outlines(path, image) if is_outline_path(path) else None for path, image in pairs]
    kinds = {name for one in drawn if one for name in one.classes.values()}
    if all(drawn):
        legend.gold_ids = "classes" if len(kinds) > 1 else "objects"
    golds = []
    for pair, one in zip(pairs, drawn, strict=True):
        if one is None:
            data = _read_mask(*pair)
        else:
            data = one.by_class(legend.classes) if len(kinds) > 1 else one.ids
            data = data if unknown is None else np.asarray(data)
        golds.append(data if unknown is None else np.where(data == unknown, np.int64(-1), data))
    return golds


def _read_mask(path: Path, image: Image) -> Any:
    try:
        mask = read_mask(path)
    except UnknownAxes:
        mask = read_mask(path, axes=image.label_axes)
    data = mask.data
    if mask.lazy:
        import dask.array as da

        data = da.asarray(data)
    if mask.grid == image.grid:
        data = rearrange(data, mask.axes, image.label_axes)
    return data


def parsed(changes: Iterable[str]) -> dict[str, Any]:
    """The values of `--set`: JSON, or else text."""
    values = {}
    for change in changes:
        name, equals, text = change.partition("=")
        if not equals:
            raise MmnnError(f"--set {change} has no value: write NAME=VALUE, such as radius=4.")
        name = name.replace("-", "_")
        try:
            values[name] = json.loads(text)
        except ValueError:
            values[name] = text
        if name == "channels" and isinstance(values[name], str) and not text.startswith('"'):
            values[name] = [one.strip() for one in text.split(",")]
    return values


def object_settings(before: ObjectSettings | None, changes: Mapping[str, Any]) -> ObjectSettings:
    return (before or ObjectSettings()).updated(**changes)


def numbers(spacing: str | None) -> list[float] | None:
    """One number is the side of a square pixel."""
    if spacing is None:
        return None
    try:
        steps = [float(step) for step in spacing.split(",")]
    except ValueError:
        steps = [0]
    if len(steps) > 4 or not all(0 < step < math.inf for step in steps):
        raise MmnnError(
            f"--spacing {spacing} is not valid: write sizes above 0 with decimal points, such as "
            "0.65, or 2,0.65,0.65 along Z, Y and X."
        )
    return steps * 2 if len(steps) == 1 else steps


def refuse_beside_project(*given: object) -> None:
    if any(value not in (None, []) for value in given):
        raise MmnnError("A project brings its own images and annotations: give it alone.")


def refuse_to_replace(paths: Iterable[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise MmnnError(
                f"{path} exists: use --overwrite to replace it, or choose another name."
            )


def progress_bar() -> Progress:
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


def print_scores(title: str, scores: dict[str, float]) -> None:
    print(title)
    for key, value in scores.items():
        print(f"  {METRIC_NAMES[key]:18} {100 * value:6.2f} %")
