"""The project file: a zip archive of versioned JSON and plain NumPy arrays, with no pickle."""

import json
import math
import zipfile
import zlib
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from napari_mmnn._atomic import atomic_path
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Image, as_image, rearrange
from napari_mmnn._measure.objects import ObjectSettings
from napari_mmnn._model import file as model_file
from napari_mmnn._model.model import Model
from napari_mmnn._project.project import ClassStyle, Project, Sheet, Unpainted
from napari_mmnn._project.sources import Source, joined_data
from napari_mmnn._schema import Numbers, Schema, first_problem
from napari_mmnn._training.settings import Settings

FORMAT = "napari-mmnn project"
VERSION = 1
SUFFIX = ".mmnn"
MOST_EMBEDDED_BYTES = 2**28
_MOST_PAINT_PIXELS = 2**30


class _SavedSheet(Schema):
    name: str
    axes: str
    shape: tuple[int, ...]
    spacing: dict[str, float]
    unit: str | None
    world: Numbers | None
    sources: tuple[Source, ...]
    points: Numbers
    classes: tuple[int, ...]
    corner: tuple[int, ...]
    holds_classes: bool
    used: bool


class _SavedProject(Schema):
    sheets: tuple[_SavedSheet, ...]
    classes: dict[int, ClassStyle]
    settings: Settings
    unpainted: Unpainted
    objects: ObjectSettings | None
    current: bool
    pooled: bool


def is_project_path(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() == SUFFIX


def save_project(
    project: Project, path: str | PathLike[str], most_embedded: int = MOST_EMBEDDED_BYTES
) -> list[str]:
    """An image that has no file goes into the archive. Returns the names of those too large to."""
    folder, left_out = Path(path).parent, []
    saved = _SavedProject(
        sheets=tuple(_describe(sheet, folder) for sheet in project.sheets),
        classes=dict(project.classes),
        settings=project.settings,
        unpainted=project.unpainted,
        objects=project.objects,
        current=project.current,
        pooled=project.pooled,
    )
    document = {"format": FORMAT, "version": VERSION, **saved.model_dump(mode="json")}
    with (
        atomic_path(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("project.json", model_file.readable_json(document))
        if project.model:
            archive.writestr(
                "model.json", model_file.readable_json(model_file.to_document(project.model.spec))
            )
        for index, sheet in enumerate(project.sheets):
            image = sheet.image
            if sheet.paint is not None:
                if math.prod(sheet.paint.shape) > _MOST_PAINT_PIXELS:
                    raise MmnnError(
                        f"The gold standard of {sheet.name!r} is too large for a "
                        "project: save the model."
                    )
                _write_array(archive, f"paint-{index}.npy", np.asarray(sheet.paint))
            if sheet.sources or sheet.missing:
                continue
            if math.prod(image.data.shape) * image.dtype.itemsize > most_embedded:
                left_out.append(sheet.name)
            else:
                _write_array(
                    archive,
                    f"image-{index}.npy",
                    rearrange(image.read(image.whole), "CTZYX", image.axes),
                )
    return left_out


def load_project(path: str | PathLike[str], images: bool = True) -> Project:
    """An image that cannot be read is marked `missing`; its annotations are kept."""
    path = Path(path)
    try:
        with zipfile.ZipFile(path) as archive:
            content = model_file.versioned_content(
                _read_json(archive, "project.json"), str(path), FORMAT, VERSION
            )
            saved = _SavedProject.model_validate(content)
            model = None
            if "model.json" in archive.namelist():
                model = Model(
                    model_file.from_document(_read_json(archive, "model.json"), str(path))
                )
            sheets = [
                _restore(sheet, archive, k, path.parent)
                for k, sheet in enumerate(saved.sheets if images else ())
            ]
    except MmnnError:
        raise
    except OSError as error:
        raise MmnnError(f"Cannot read {path} ({error.strerror}): check the path.") from None
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError) as error:
        cause = first_problem(error) if isinstance(error, ValidationError) else error
        raise MmnnError(
            f"{path} is damaged or is no project ({cause}): restore it from a copy."
        ) from None
    return Project(
        sheets,
        saved.classes,
        saved.settings,
        saved.unpainted,
        saved.objects,
        model,
        saved.current,
        saved.pooled,
    )


def _describe(sheet: Sheet, folder: Path) -> _SavedSheet:
    return _SavedSheet(
        name=sheet.name,
        axes=sheet.image.axes,
        shape=tuple(sheet.image.data.shape),
        spacing=dict(sheet.image.spacing),
        unit=sheet.image.unit,
        world=sheet.world,
        sources=tuple(source.seen_from(folder) for source in sheet.sources),
        points=sheet.points,
        classes=tuple(sheet.classes.tolist()),
        corner=sheet.corner,
        holds_classes=sheet.holds_classes,
        used=sheet.used,
    )


def _restore(saved: _SavedSheet, archive: zipfile.ZipFile, index: int, folder: Path) -> Sheet:
    sources = [source.found_from(folder) or source for source in saved.sources]
    data = _read_array(archive, f"image-{index}.npy")
    if sources:
        try:
            data = joined_data(sources, saved.axes)
        except MmnnError:
            data = None
    missing = data is None or tuple(data.shape) != saved.shape
    image: Image = as_image(
        np.broadcast_to(np.uint8(0), saved.shape) if missing else data, saved.axes, saved.spacing
    )
    return Sheet(
        name=saved.name,
        image=replace(image, unit=saved.unit),
        points=saved.points.reshape(len(saved.classes), len(image.label_axes)),
        classes=np.array(saved.classes, np.int64),
        paint=_read_array(archive, f"paint-{index}.npy"),
        corner=saved.corner,
        holds_classes=saved.holds_classes,
        used=saved.used,
        sources=sources,
        world=saved.world,
        missing=missing,
    )


def _read_json(archive: zipfile.ZipFile, name: str) -> Any:
    if archive.getinfo(name).file_size > model_file.MAX_BYTES:
        raise ValueError(f"{name} is past the size limit")
    return json.loads(archive.read(name))


def _write_array(archive: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    with archive.open(name, "w", force_zip64=True) as stream:
        np.lib.format.write_array(stream, array, allow_pickle=False)


def _read_array(archive: zipfile.ZipFile, name: str) -> Any:
    if name not in archive.namelist():
        return None
    with archive.open(name) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
