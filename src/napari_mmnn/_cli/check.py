"""`mmnn check`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from napari_mmnn._batch import spot_check
from napari_mmnn._batch.run.workers import connected
from napari_mmnn._batch.store.folder import read_folder
from napari_mmnn._checks.pixels.checker import SpotChecker
from napari_mmnn._checks.pixels.record import MAX_ANSWERS, USUAL_ANSWERS
from napari_mmnn._cli import shared
from napari_mmnn._cli.questions import Questions, asker, is_earlier_picture
from napari_mmnn._image.tiles import map_on_cores
from napari_mmnn._model.file import save_spec

_MOST_LINES = 40


def check(
    results: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="A folder that mmnn predict wrote to.")
    ],
    count: Annotated[
        int, typer.Option(min=1, max=MAX_ANSWERS, help="How many answers, with earlier ones.")
    ] = USUAL_ANSWERS,
    picture: Annotated[
        Path | None,
        typer.Option(help="Open no window: show each pixel in this PNG, and ask in the terminal."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Also save the model that the answers improved."),
    ] = None,
    afresh: Annotated[bool, typer.Option("--afresh", help="Drop the earlier answers.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the pixels of a new check.")] = 0,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A dask.distributed scheduler.")
    ] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Correct a batch's areas, with 95 % intervals, by classing a few pixels by eye."""
    shared.refuse_to_replace(filter(None, [output]), overwrite)
    if picture and not is_earlier_picture(picture):
        shared.refuse_to_replace([picture], overwrite)
    folder, ask = read_folder(results), asker(picture)
    with connected(scheduler) as cluster, shared.progress_bar() as bar:
        task = bar.add_task("Sampling", total=None)
        checker = spot_check.check_folder(
            folder,
            seed=seed,
            afresh=afresh,
            run=cluster.run if cluster else map_on_cores,
            progress=lambda done, total: bar.update(task, completed=done, total=total),
        )
    questions, before = Questions(folder, checker, count), checker.record
    try:
        with suppress(KeyboardInterrupt):
            if questions.waiting:
                ask(questions)
    finally:  # whatever went wrong, the answers were work
        if checker.record is not before and checker.record.answers:
            folder = spot_check.save_check(folder, checker)
    if not checker.record.answers:
        print("No answer was given, and nothing was changed.")
        raise typer.Exit(1)
    print(*_lines(checker), *(f"Warning: {doubt}" for doubt in checker.warnings()), sep="\n")
    print(f"Each image's areas are in {folder.files['spot-check.csv']}.")
    if output:
        save_spec(spot_check.improved_model(folder, checker), output)
        print(f"Wrote the improved model to {output}.")


def _lines(checker: SpotChecker) -> list[str]:
    table, record = checker.pooled(), checker.record
    lines = [f"{len(record.answers)} answers over {len(record.images)} image(s), pooled:"]
    for row in table[table["class"] > 0].head(_MOST_LINES).to_dict("records"):
        whole = row["region name"] + (f"'s {row['relative to']}" if record.reference else "")
        lines.append(
            f"  {row['class name']}: {100 * row['fraction']:.3g} % of {whole} (95 % interval "
            f"{100 * row['low']:.3g} to {100 * row['high']:.3g} %; "
            f"{100 * row['unchecked fraction']:.3g} % unchecked)"
        )
    return lines
