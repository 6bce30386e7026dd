"""The project file: a zip archive of versioned JSON and plain NumPy arrays, with no pickle."""

import json
import math
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from pydantic import ValidationError

from napari_mmnn._api.model import Model
from napari_mmnn._atomic import atomic_path
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.view import as_image, rearrange
from napari_mmnn._model import file as model_file
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._project.annotated_image import AnnotatedImage
from napari_mmnn._project.project import Project
from napari_mmnn._project.saved import (
    SavedChoices,
    SavedImage,
    SavedMarks,
    SavedProject,
    from_version_1,
    same_fields,
)
from napari_mmnn._project.sources import Joined, Source, joined
from napari_mmnn._schema import first_problem

FORMAT = "napari-mmnn project"
VERSION = 3
SUFFIX = ".mmnn"
MOST_EMBEDDED_BYTES = 2**28
_MOST_LAYER_PIXELS = 2**30
_LABELS = ("paint", "strokes", "region_mask", "given_objects")


def is_project_path(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() == SUFFIX


def save_project(
    project: Project, path: str | PathLike[str], most_embedded: int = MOST_EMBEDDED_BYTES
) -> list[str]:
    """An image that has no file goes into the archive. Returns the names of those too large to."""
    images = [_describe(annotated, Path(path).parent) for annotated in project.images]
    left_out = []
    saved = SavedProject.checked(same_fields(SavedChoices, project) | {"images": images})
    documents = {"project": {"format": FORMAT, "version": VERSION, **saved.model_dump(mode="json")}}
    if project.model:
        documents["model"] = model_file.to_document(project.model.spec)
    with (
        atomic_path(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, document in documents.items():
            archive.writestr(f"{name}.json", model_file.readable_json(document))
        for index, annotated in enumerate(project.images):
            for name, array in _label_arrays(annotated, index):
                _write_array(archive, name, array)
            image = annotated.image
            if annotated.sources or annotated.missing:
                continue
            if math.prod(image.data.shape) * image.dtype.itemsize > most_embedded:
                left_out.append(annotated.name)
            else:
                pixels = rearrange(image.read(image.whole), "CTZYX", image.axes)
                _write_array(archive, f"image-{index}.npy", pixels)
    return left_out


def load_project(path: str | PathLike[str], images: bool = True) -> Project:
    """An image that cannot be read is marked `missing`, as all are without `images`.

    Its annotations are kept.
    """
    path = Path(path)
    try:
        with zipfile.ZipFile(path) as archive:
            document = _read_json(archive, "project.json")
            content = model_file.versioned_content(document, str(path), FORMAT, VERSION)
            saved = SavedProject.model_validate(
                from_version_1(content) if document["version"] == 1 else content
            )
            model = None
            if "model.json" in archive.namelist():
                model = Model(
                    model_file.from_document(_read_json(archive, "model.json"), str(path))
                )
            located = _located(saved.images, path.parent)
            restored = [
                _restore(image, sources, archive, index, images)
                for index, (image, sources) in enumerate(zip(saved.images, located, strict=True))
            ]
            # An older project has no id, and gets the same one whenever it is opened.
            project_id = saved.id or xxhash.xxh3_128_hexdigest(archive.read("project.json"))
    except MmnnError:
        raise
    except OSError as error:
        raise MmnnError(f"Cannot read {path} ({error.strerror}): check the path.") from None
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, EOFError) as error:
        cause = first_problem(error) if isinstance(error, ValidationError) else error
        raise MmnnError(
            f"{path} is damaged or is no project ({cause}): restore it from a copy."
        ) from None
    project = Project(restored, model=model, **same_fields(SavedChoices, saved))
    return replace(project, id=project_id)


def _located(images: Sequence[SavedImage], folder: Path) -> list[list[Source] | None]:
    """For each image its files as they lie now, or None if one of them is not found."""
    paths = {source.path: source.parts[-1] for image in images for source in image.sources}
    uses_of_name = Counter(paths.values())
    located: list[list[Source] | None] = []
    for image in images:
        sources = [
            source.found_from(folder, has_namesake=uses_of_name[source.parts[-1]] > 1)
            for source in image.sources
        ]
        located.append(None if None in sources else list(filter(None, sources)))
    return located


def _describe(annotated: AnnotatedImage, folder: Path) -> SavedImage:
    # The file in the place of a missing image may be another image.
    sources = (
        annotated.sources
        if annotated.missing
        else [source.fingerprinted() for source in annotated.sources]
    )
    return SavedImage(
        **same_fields(SavedMarks, annotated),
        axes=annotated.image.axes,
        shape=tuple(annotated.image.data.shape),
        spacing=dict(annotated.image.spacing),
        unit=annotated.image.unit,
        channels=annotated.image.channels,
        sources=tuple(source.seen_from(folder) for source in sources),
        points=annotated.points,
        classes=tuple(annotated.classes.tolist()),
    )


def _label_arrays(annotated: AnnotatedImage, index: int) -> Iterator[tuple[str, np.ndarray]]:
    groups = {"corrections": annotated.corrections.to_saved()} if annotated.corrections else {}
    for name in _LABELS:
        if isinstance(array := getattr(annotated, name), SparseArray):
            groups[name] = array.to_saved()
        elif array is not None and math.prod(array.shape) <= _MOST_LAYER_PIXELS:
            groups[name] = SparseArray.of(array).to_saved()
        elif array is not None:
            raise MmnnError(
                f"A Labels layer of {annotated.name!r} is too large for a project: choose 'none' "
                "in its place, or save the model."
            )
    for group, arrays in groups.items():
        yield from ((f"{group}-{index}/{part}.npy", array) for part, array in arrays.items())


def _restore(
    saved: SavedImage,
    located: list[Source] | None,
    archive: zipfile.ZipFile,
    index: int,
    pixels: bool,
) -> AnnotatedImage:
    def group(name: str) -> dict[str, np.ndarray]:
        entries = [entry for entry in archive.namelist() if entry.startswith(f"{name}-{index}/")]
        return {Path(entry).stem: _read_array(archive, entry) for entry in entries}

    sources = saved.sources if located is None else located
    try:
        content = joined(sources, saved.axes) if located and pixels else Joined(None)
    except MmnnError:
        content = Joined(None)
    data = _read_array(archive, f"image-{index}.npy") if pixels and not sources else content.data
    missing = data is None or tuple(data.shape) != saved.shape
    blank = np.broadcast_to(np.uint8(0), saved.shape)
    image = as_image(blank if missing else data, saved.axes, saved.spacing)
    image = replace(image, unit=saved.unit, channels=saved.channels)
    labels = {name: SparseArray.from_saved(**parts) for name in _LABELS if (parts := group(name))}
    if (dense := _read_array(archive, f"paint-{index}.npy")) is not None:  # of version 1
        labels["paint"] = SparseArray.of(dense)
    corrections = group("corrections")
    return AnnotatedImage(
        **same_fields(SavedMarks, saved),
        **labels,  # type: ignore[arg-type]
        image=image,
        points=saved.points.reshape(len(saved.classes), len(image.label_axes)),
        classes=np.array(saved.classes, np.int64),
        corrections=Corrections.from_saved(corrections) if corrections else Corrections(),
        sources=sources,
        levels=() if missing else [image.like(level, saved.axes) for level in content.coarser],
        colours=content.colours,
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
