"""One job of a batch, such that a kill at any moment leaves nothing that looks finished.

Results are made in a hidden folder beside them and then moved into place, the labels last.
While that folder exists the job is unfinished, and it holds what `--resume` needs.
"""

import hashlib
import math
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_mmnn._atomic import move_into_place, remove, write_text
from napari_mmnn._batch import chunks
from napari_mmnn._batch.plan import Job
from napari_mmnn._batch.workers import Runner
from napari_mmnn._image.tiles import Progress
from napari_mmnn._image.view import Image, rearrange
from napari_mmnn._io.images import read_image
from napari_mmnn._io.tables import write_table
from napari_mmnn._io.writers import image as writers
from napari_mmnn._io.writers import zarr as write_zarr
from napari_mmnn._measure import objects
from napari_mmnn._model.compatibility import mismatches
from napari_mmnn._model.file import save_spec
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec

_MOST_PIXELS_AT_ONCE = 2**25


@dataclass(frozen=True)
class Options:
    axes: str | None = None
    scores: bool = False
    overwrite: bool = False
    resume: bool = False
    scheduler: str | None = None


def work_folder(job: Job) -> Path:
    return job.labels.with_name(f".{job.labels.name}.unfinished")


def results(job: Job, spec: ModelSpec, options: Options) -> dict[str, Path]:
    """In the order in which they are moved into place."""
    paths = {"scores": job.beside("scores")} if options.scores else {}
    if spec.objects:
        paths |= {"objects": job.beside("objects"), "table": job.beside("objects", ".csv")}
    return paths | {"labels": job.labels}


def run_job(
    job: Job, spec: ModelSpec, options: Options, run: Runner, progress: Progress | None
) -> tuple[list[str], int | None]:
    """Returns warnings about the image, and the number of objects if the model finds them."""
    image = read_image(job.source, axes=options.axes, scene=job.scene)
    predictor, targets = Predictor(spec, image, keep=False), results(job, spec, options)
    writers.check_writable(job.labels, image, labels=True)
    if spec.objects:
        objects.check_frame_size(image)
    folder = _claim_folder(job, spec, image, options)
    drafts = {what: folder / f"result-{path.name}" for what, path in targets.items()}
    names = [spec.class_name(k) for k in spec.decision.ids.tolist()]

    if image.lazy or options.scheduler or math.prod(image.grid) > _MOST_PIXELS_AT_ONCE:
        assignment = chunks.Assignment(
            job.source.resolve(),
            image.axes,
            job.scene,
            folder.resolve(),
            options.scores,
            uuid.uuid4().hex,
        )
        save_spec(spec, folder / chunks.MODEL)
        run(
            partial(chunks.predict_chunk, assignment),
            chunks.prepare(assignment, predictor, names),
            progress,
        )
        labels = _from_store(folder / chunks.LABELS, image, image.label_axes).data
        count = _write_objects(labels, image, spec, drafts)
        _convert_stores(folder, drafts, image, names, run)
    else:
        labels = predictor.result(Predictor.labels, spec.decision.ids.dtype, progress=progress)
        count = _write_objects(labels, image, spec, drafts)
        writers.write_image(drafts["labels"], image.like(labels), labels=True)
        if options.scores:
            scores = predictor.result(Predictor.scores, np.float32, len(names))
            scored = image.like(scores, "C" + image.label_axes)
            writers.write_image(drafts["scores"], scored, labels=False, channel_names=names)

    for what, path in targets.items():
        move_into_place(drafts[what], path)
    remove(folder)
    return mismatches(spec, image, read_values=True), count


def _claim_folder(job: Job, spec: ModelSpec, image: Image, options: Options) -> Path:
    """An earlier run's chunks are kept only if they came from this very model and input."""
    facts = (job.source.resolve(), _last_change(job.source, image), job.scene, image.axes)
    made_from = repr((facts, image.grid, options.scores)) + spec.model_dump_json()
    signature = hashlib.sha256(made_from.encode(errors="replace")).hexdigest()
    folder = work_folder(job)
    record = folder / "signature"
    if not (options.resume and record.is_file() and record.read_text() == signature):
        remove(folder / "done")
        write_text(record, signature)
    return folder


def _last_change(source: Path, image: Image) -> tuple[int, ...]:
    """A store's folder stays as it is when chunks inside it are written again."""
    files: Iterable[Path] = [source]
    if source.is_dir():
        files = (source / getattr(image.data, "path", "")).rglob("*")  # one scene, finest level
    count = size = latest = 0
    for status in map(Path.stat, files):
        count, size, latest = count + 1, size + status.st_size, max(latest, status.st_mtime_ns)
    return count, size, latest


def _from_store(store: Path, image: Image, axes: str) -> Image:
    import dask.array as da

    return image.like(
        rearrange(da.from_zarr(str(store / "0")), write_zarr.store_axes(axes), axes), axes
    )


def _convert_stores(
    folder: Path, drafts: dict[str, Path], image: Image, names: list[str], run: Runner
) -> None:
    stores = {"labels": folder / chunks.LABELS, "scores": folder / chunks.SCORES}
    stores = {what: store for what, store in stores.items() if what in drafts}
    if drafts["labels"].suffix.lower() != ".zarr":
        for what, store in stores.items():
            labels = what == "labels"
            stored = _from_store(
                store, image, image.label_axes if labels else "C" + image.label_axes
            )
            writers.write_image(
                drafts[what], stored, labels=labels, channel_names=None if labels else names
            )
        return
    for store in stores.values():
        for level in write_zarr.pyramid_jobs(store):
            run(write_zarr.run_pyramid_job, level, None)
    remove(folder / "done")  # from here on the stores are no longer where a resumed run expects
    for what, store in stores.items():
        write_zarr.finish_store(store)
        move_into_place(store, drafts[what])


def _write_objects(
    labels: Any, image: Image, spec: ModelSpec, drafts: dict[str, Path]
) -> int | None:
    if not spec.objects:
        return None
    instances, table = objects.find_objects(
        np.asarray(labels), image, spec.objects, spec.class_name
    )
    compact = instances.astype(np.uint16) if len(table) < 2**16 else instances
    writers.write_image(drafts["objects"], image.like(compact), labels=True)
    write_table(drafts["table"], table)
    return len(table)
