"""A batch from Python."""

import os
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from napari_mmnn._api.model import Model
from napari_mmnn._batch.options import Options
from napari_mmnn._batch.run.batch import run_folder
from napari_mmnn._batch.run.outcomes import summary
from napari_mmnn._errors import MmnnError
from napari_mmnn._io.notes import give_notes


def run_batch(
    model: Model,
    images: str | PathLike[str] | Sequence[str | PathLike[str]],
    output: str | PathLike[str],
    *,
    names: str | None = None,
    metadata: str | PathLike[str] | None = None,
    group_by: str | Sequence[str] | None = None,
    **options: object,
) -> dict[str, Path]:
    """Segment and measure many images, and write their tables and report, as ``mmnn predict``.

    If an image cannot be done, the others still are, and an error is raised at the end.

    Parameters
    ----------
    model
        With its settings for objects.
    images
        Files, folders or patterns. A folder that holds only folders is searched below.
    output
        The folder for the results.
    names
        A pattern for the file names, as for `read`. Its other fields become columns.
    metadata
        A CSV or Excel table, such as a plate map. It is joined on the columns that it shares
        with those fields, or on ``image``.
    group_by
        The column or columns that make the groups. By default ``folder``, if there is one.
    **options
        Other options of ``mmnn predict``, such as ``axes="ZYX"`` or ``regions="rois"``.
        ``existing`` may be ``"resume"`` or ``"overwrite"``.

    Returns
    -------
    dict
        The paths of the tables and the report by their usual names, such as ``"images.csv"``.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, tifffile
    >>> from napari_mmnn import Example, fit, run_batch
    >>> image = np.zeros((40, 50), np.uint8)
    >>> image[10:30, 10:30] = 200
    >>> model = fit(Example(image, [[20, 20], [5, 45]], [1, 0])).with_objects()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tifffile.imwrite(pathlib.Path(folder, "A01_s1.tif"), image)
    ...     files = run_batch(model, folder, pathlib.Path(folder, "out"), names="{well}_s{site}")
    ...     print("A01" in files["counts.csv"].read_text(encoding="utf-8-sig"))
    True
    """
    paths = [images] if isinstance(images, str | PathLike) else images
    design = {"names": names, "metadata": metadata and Path(metadata)}
    groups = {"group_by": [group_by] if isinstance(group_by, str) else group_by}
    checked = Options.checked(options | design | groups)
    run = run_folder(model.spec, [os.fspath(path) for path in paths], Path(output), checked)

    warnings = [*run.notes, *(run.folder.warnings if run.folder else [])]
    for outcome in run.outcomes:
        if outcome.status != "failed":
            warnings += [f"{outcome.job.title}: {message}" for message in outcome.messages]
    give_notes(warnings)
    if not run.succeeded:
        failures = [outcome.line for outcome in run.outcomes if outcome.status == "failed"]
        text = "\n".join([*failures, summary(run)])
        for choice in ("resume", "overwrite"):
            text = text.replace(f"--{choice}", f'existing="{choice}"')
        raise MmnnError(text)
    return dict(run.folder.files) if run.folder else {}
