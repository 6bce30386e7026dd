"""`mmnn predict`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from napari_mmnn._batch.job import Options
from napari_mmnn._batch.plan import Format, plan
from napari_mmnn._batch.run import Outcome, run_batch, summary
from napari_mmnn._cli import shared
from napari_mmnn._errors import MmnnError


def predict(
    model: Annotated[Path, typer.Argument(help="A model, or a project that holds one.")],
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Files, folders or patterns.")
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="A folder; or for one image a .tif, .png or .zarr."),
    ],
    axes: shared.Axes = None,
    scene: Annotated[int | None, typer.Option(help="One scene, from 0. By default, all.")] = None,
    form: Annotated[
        Format | None,
        typer.Option("--format", help="For a folder. By default zarr for zarr, else tif."),
    ] = None,
    scores: Annotated[
        bool, typer.Option("--scores", help="Also write each class's score.")
    ] = False,
    overwrite: shared.Overwrite = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep finished results, and complete the rest.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
    ] = None,
) -> None:
    """Segment images. The exit status is 1 if any of them failed."""
    if overwrite and resume:
        raise MmnnError("--overwrite starts afresh and --resume does not: give one of them.")
    spec = shared.read_model(model).spec
    jobs = plan(inputs, output, scene, form)
    fractions = [0.0] * len(jobs)
    with shared.progress_bar() as bar:
        task = bar.add_task("Segmenting", total=len(jobs))

        def advance(index: int, done: int, total: int) -> None:
            fractions[index] = done / total
            bar.update(task, completed=sum(fractions), description=jobs[index].source.name)

        def report(outcome: Outcome) -> None:
            count = f"[{fractions.count(1)}/{len(jobs)}]"
            print(
                f"{count} {outcome.line}",
                file=sys.stderr if outcome.status == "failed" else sys.stdout,
                flush=True,
            )

        outcomes = run_batch(
            spec, jobs, Options(axes, scores, overwrite, resume, scheduler), advance, report
        )
    print(summary(outcomes))
    if any(outcome.status == "failed" for outcome in outcomes):
        raise typer.Exit(1)
