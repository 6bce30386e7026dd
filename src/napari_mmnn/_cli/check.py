"""`mmnn check`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from napari_mmnn._batch import count_check, folder_checks, spot_check
from napari_mmnn._batch.run.workers import connected
from napari_mmnn._batch.store.folder import Folder, read_folder
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.frames.record import MAX_FRAMES, USUAL_FRAMES
from napari_mmnn._checks.pixels.checker import SpotChecker
from napari_mmnn._checks.pixels.record import MAX_ANSWERS, USUAL_ANSWERS
from napari_mmnn._cli import frames as frame_questions
from napari_mmnn._cli import questions as pixel_questions
from napari_mmnn._cli import shared
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import map_on_cores
from napari_mmnn._model.file import save_spec

_MOST_LINES = 40


def check(
    results: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="A folder that mmnn predict wrote to.")
    ],
    objects: Annotated[
        bool, typer.Option("--objects", help="Check the counts of objects, and not the areas.")
    ] = False,
    frames: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=MAX_FRAMES,
            help=f"Frames for a check of counts, with earlier ones; {USUAL_FRAMES} by default.",
        ),
    ] = None,
    count: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=MAX_ANSWERS,
            help=f"Pixels for a check of areas, with earlier ones; {USUAL_ANSWERS} by default.",
        ),
    ] = None,
    picture: Annotated[
        Path | None,
        typer.Option(help="Open no window: show questions in this PNG, and ask in the terminal."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Also save the model that the answers improved."),
    ] = None,
    afresh: Annotated[bool, typer.Option("--afresh", help="Drop the earlier answers.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the sample of a new check.")] = 0,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A dask.distributed scheduler.")
    ] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Correct a batch's areas or counts, with 95 % intervals, from a few answers by eye."""
    of_objects = objects or frames is not None
    if of_objects and count is not None:
        raise MmnnError("--count is the number of pixels in a check of areas: give --frames.")
    shared.refuse_to_replace(filter(None, [output]), overwrite)
    if picture and not pixel_questions.is_earlier_picture(picture):
        shared.refuse_to_replace([picture], overwrite)
    folder = read_folder(results)
    pixel_questions.check_way_to_show(picture)
    if of_objects and output:
        count_check.refuse_imported_objects(folder)

    checker: folder_checks.AnyChecker
    with connected(scheduler) as cluster, shared.progress_bar() as bar:
        task = bar.add_task("Sampling", total=None)

        def progress(done: float, total: float) -> None:
            bar.update(task, completed=done, total=total)

        if of_objects:
            checker = count_check.check_folder(folder, seed=seed, afresh=afresh, progress=progress)
            checker.aim_for(frames or USUAL_FRAMES)
        else:
            run = cluster.run if cluster else map_on_cores
            checker = spot_check.check_folder(
                folder, seed=seed, afresh=afresh, run=run, progress=progress
            )

    before = checker.record
    try:
        with suppress(KeyboardInterrupt):
            if isinstance(checker, CountChecker):
                _ask_about_frames(folder, checker, picture)
            else:
                _ask_about_pixels(folder, checker, picture, count or USUAL_ANSWERS)
    finally:  # whatever went wrong, the answers were work
        if checker.record is not before and checker.answered:
            folder = folder_checks.save_check(folder, checker)
    if not checker.answered:
        print("No answer was given, and nothing was changed.")
        raise typer.Exit(1)
    _print_result(folder, checker)
    if output:
        save_spec(folder_checks.improved_model(folder, checker), output)
        print(f"Wrote the improved model to {output}.")


def _ask_about_frames(folder: Folder, checker: CountChecker, picture: Path | None) -> None:
    questions = frame_questions.FrameQuestions(checker, count_check.frame_reader(folder, checker))
    if questions.waiting and picture:
        frame_questions.in_terminal(picture, questions)
    elif questions.waiting:
        frame_questions.in_window(questions)


def _ask_about_pixels(
    folder: Folder, checker: SpotChecker, picture: Path | None, count: int
) -> None:
    questions = pixel_questions.Questions(folder, checker, count)
    if questions.waiting and picture:
        pixel_questions.in_terminal(picture, questions)
    elif questions.waiting:
        pixel_questions.in_window(questions)


def _print_result(folder: Folder, checker: folder_checks.AnyChecker) -> None:
    print(f"{checker.answered} answers over {len(checker.record.images)} image(s), pooled:")
    for line in folder_checks.result_lines(folder, checker, _MOST_LINES):
        print(f"  {line}")
    if table := folder.files.get(f"{checker.kind}.csv"):
        print(f"The numbers of each image are in {table}.")
    if "counts.csv" in folder.files and CountChecker.kind not in folder.checks:
        print("The counts are not checked yet: for that, add --objects.")
