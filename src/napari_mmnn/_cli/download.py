"""`mmnn download`."""

import shutil
from pathlib import Path
from typing import Annotated

import typer

from napari_mmnn._atomic import atomic_path
from napari_mmnn._features.dinov2 import weights


def download(
    folder: Annotated[
        Path | None,
        typer.Argument(help="Also put a copy here, to take to a computer without internet."),
    ] = None,
) -> None:
    """Fetch the weights of DINOv2, for the setting network=dinov2."""
    path = (weights.find(weights.CHECKSUM) or weights.download()).path
    if folder:
        with atomic_path(folder / weights.FILE_NAME) as draft:
            shutil.copyfile(path, draft)
        path = folder / weights.FILE_NAME
    print(f"The weights are in {path}.")
