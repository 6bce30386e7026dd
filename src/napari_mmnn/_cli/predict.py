"""`mmnn predict`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_mmnn._batch.options import Format, Options, Outlines
from napari_mmnn._batch.run.batch import run_folder
from napari_mmnn._batch.run.outcomes import Outcome, summary
from napari_mmnn._cli import shared
from napari_mmnn._errors import MmnnError

_IMAGES_ON_A_SCREEN = 10


def _option(field: str, *flags: str, metavar: str | None = None) -> Any:
    """With the words that the dock's form has for it."""
    return typer.Option(*flags, help=Options.model_fields[field].description, metavar=metavar)


def predict(
    model: Annotated[
        Path,
        typer.Argument(help="A model; or a project, which brings its corrections and regions."),
    ],
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Files, folders or patterns.")
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="A folder; or for one image a .tif, .png or .zarr."),
    ],
    names: shared.Names = None,
    metadata: Annotated[Path | None, _option("metadata", metavar="TABLE")] = None,
    group_by: Annotated[list[str] | None, _option("group_by", metavar="COLUMN")] = None,
    axes: shared.Axes = None,
    spacing: shared.Spacing = None,
    scene: Annotated[int | None, _option("scene")] = None,
    slices: Annotated[bool, _option("slices", "--slices")] = False,
    regions: Annotated[Path | None, _option("regions")] = None,
    relative_to: Annotated[str | None, _option("relative_to", metavar="CLASS")] = None,
    objects_from: Annotated[Path | None, _option("objects_from")] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="An option of Model.with_objects, such as min_size=20 or exclude_border=true.",
        ),
    ] = None,
    form: Annotated[Format | None, _option("format", "--format")] = None,
    scores: Annotated[bool, _option("scores", "--scores")] = False,
    probabilities: Annotated[bool, _option("probabilities", "--probabilities")] = False,
    outlines: Annotated[Outlines | None, _option("outlines")] = None,
    overwrite: shared.Overwrite = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep finished results, and complete the rest.")
    ] = False,
    scheduler: Annotated[str | None, _option("scheduler", metavar="ADDRESS")] = None,
) -> None:
    """Segment and measure images. The exit status is 1 if any of them was not done."""
    if overwrite and resume:
        raise MmnnError("--overwrite starts afresh and --resume does not: give one of them.")
    options = Options.checked(
        {"axes": axes, "spacing": shared.numbers(spacing), "scene": scene, "slices": slices}
        | {"regions": regions, "relative_to": relative_to, "objects_from": objects_from}
        | {"format": form, "scores": scores, "probabilities": probabilities, "outlines": outlines}
        | {"existing": "overwrite" if overwrite else "resume" if resume else "stop"}
        | {"scheduler": scheduler, "names": names, "metadata": metadata}
        | {"group_by": [column for column in group_by if column] if group_by else None}
    )
    spec = shared.read_model(model).spec
    if changes:
        spec = spec.changed(objects=shared.object_settings(spec.objects, shared.parsed(changes)))
    done = total = 0
    warned: list[str] = []
    with shared.progress_bar() as bar:
        task = bar.add_task("Segmenting", total=None)

        def advance(images: float, count: int, title: str) -> None:
            nonlocal total
            total = count
            bar.update(task, completed=images, total=count, description=Path(title).name)

        def report(outcome: Outcome) -> None:
            nonlocal done
            done += 1
            stream = sys.stderr if outcome.status == "failed" else sys.stdout
            print(f"[{done}/{total}] {outcome.line}", file=stream, flush=True)

        def warn(text: str) -> None:
            warned.append(text)
            print(f"Warning: {text}", file=sys.stderr, flush=True)

        work = shared.read_work(model)
        run = run_folder(spec, inputs, output, options, work, advance, report, warn=warn)
    # After a long list of images, the warnings from before the work are out of sight.
    print(summary(run, said=warned if total <= _IMAGES_ON_A_SCREEN else ()))
    if not run.succeeded:
        raise typer.Exit(1)
