"""What a run does about results that are already there."""

import os
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np

from napari_mmnn._batch.measuring import Measured, finds_objects
from napari_mmnn._batch.options import Options
from napari_mmnn._batch.plan.jobs import Job, Plan
from napari_mmnn._batch.store.drawn import work_digest
from napari_mmnn._batch.store.records import Record, rows_in, short_name
from napari_mmnn._batch.store.stamps import Stamp, stamp, unchanged
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import tiles
from napari_mmnn._image.view import Image
from napari_mmnn._io.images import image_stem, open_image
from napari_mmnn._model.spec import ModelSpec

_LONGEST_NAME, _LONGEST_PLAIN_NAME = 255, 100  # in bytes
_OUTLINE_SUFFIXES = {"fiji": ".zip", "qupath": ".geojson"}
_REMEDY = "use --overwrite to replace it, or choose another folder."


@dataclass(frozen=True)
class Step:
    """To `verify` is to compute a result of unknown origin again, and keep it if it is the same.

    `outdated` names the files of the earlier result that the new one does not replace.
    `inputs` is given where several jobs read the same files, so that these are stamped once.
    """

    job: Job
    action: Literal["make", "verify", "keep", "exists", "refuse"]
    reason: str = ""
    outdated: tuple[str, ...] = ()
    inputs: Stamp | None = None


def work_folder(job: Job) -> Path:
    name = job.labels.name
    long = len(os.fsencode(name)) > _LONGEST_PLAIN_NAME
    return job.labels.with_name(f".{short_name(name) if long else name}.unfinished")


def is_being_replaced(job: Job) -> bool:
    return (work_folder(job) / "replace").exists()


def result_paths(job: Job, spec: ModelSpec, options: Options) -> dict[str, Path]:
    """In the order in which they are moved into place."""
    paths = {
        what: job.beside(what) for what in ("scores", "probabilities") if getattr(options, what)
    }
    if finds_objects(spec, options):
        paths |= {"objects": job.beside("objects"), "table": job.beside("objects", ".csv")}
        if options.outlines:
            paths["outlines"] = job.beside("objects", _OUTLINE_SUFFIXES[options.outlines])
    return paths | {"labels": job.labels}


def decide(planned: Plan, spec: ModelSpec, options: Options, key: str) -> list[Step]:
    """Raises if resuming would put the results of two models or settings in one table."""
    uses, is_unchanged = Counter(job.inputs for job in planned.jobs), cache(unchanged)
    stamp_of, steps = cache(stamp), []
    for job in planned.jobs:
        record = planned.records.get(image_stem(job.labels))
        step = _step(job, spec, options, key, record, is_unchanged)
        if step.action in ("make", "verify") and uses[job.inputs] > 1:
            with suppress(OSError):  # the job will say what is wrong
                step = replace(step, inputs=stamp_of(job.inputs))
        steps.append(step)
    return steps


def _step(
    job: Job,
    spec: ModelSpec,
    options: Options,
    key: str,
    record: Record | None,
    is_unchanged: Callable[[tuple[Path, ...], Stamp], bool],
) -> Step:
    if job.problem:
        return Step(job, "refuse", job.problem)
    out = job.labels.parent
    wanted = {path.name for path in result_paths(job, spec, options).values()}
    if max(len(os.fsencode(name)) for name in wanted) > _LONGEST_NAME:
        return Step(job, "refuse", "Its results' names would be too long: shorten the name.")
    existing = [name for name in wanted if (out / name).exists()]
    left = [name for name in record.files if (out / name).exists()] if record else []
    if not (existing or left):
        return Step(job, "make")
    resume = options.existing == "resume"
    if options.existing == "overwrite" or (resume and is_being_replaced(job)):
        spared = record.edited(out) if record else []
        return Step(job, "make", outdated=tuple(sorted(set(left) - wanted - set(spared))))
    if record is None:
        return Step(job, "verify" if resume else "exists")
    if not resume:
        same = record.key == key and record.is_of(job.source, job.scene, out)
        return Step(job, "make" if same and not existing else "exists")
    return _resumed(job, options, key, record, wanted, is_unchanged(job.inputs, record.inputs))


def _resumed(
    job: Job, options: Options, key: str, record: Record, wanted: set[str], same_pixels: bool
) -> Step:
    out = job.labels.parent
    moved = same_pixels and job.scene == record.scene and not record.found_source(out).exists()
    if not (moved or record.is_of(job.source, job.scene, out)):
        return Step(job, "refuse", f"{out / record.name} was made from {record.title}: {_REMEDY}")
    if record.key != key or _read_otherwise(job, options, record):
        raise MmnnError(
            f"{out / record.name} was made with another model or other settings, and --resume "
            "does not mix results: use --overwrite to replace them, or choose another folder."
        )
    spacing = job.work.spacing or {}
    current = (
        same_pixels
        and record.work == work_digest(job.work)
        and job.work.axes in (None, record.findings.axes)
        and all(record.findings.spacing.get(axis) == step for axis, step in spacing.items())
    )
    whole = all(name in record.files and (out / name).exists() for name in wanted)
    if current and whole:
        return Step(job, "keep")
    foreign = [name for name in wanted - set(record.files) if (out / name).exists()]
    if edited := record.edited(out) + foreign:
        changed = f"{out / edited[0]} was changed by another program"
        return Step(job, "refuse", f"It must be done again, but {changed}: {_REMEDY}")
    if current:
        return Step(job, "make")
    why = "The corrections or regions have changed." if same_pixels else "The input has changed."
    return Step(job, "make", why, tuple(sorted(set(record.files) - wanted)))


def _read_otherwise(job: Job, options: Options, record: Record) -> bool:
    axes = None if job.work.axes else options.axes
    spacing = options.settings().get("spacing")
    return bool(axes and axes.upper() != record.findings.axes) or spacing not in (
        None,
        record.settings.get("spacing"),
    )


def check_same(paths: Mapping[str, Path], made: Measured) -> None:
    """Of those that exist. Another release may number the same objects in another order."""
    same = {
        "labels": lambda path: _same_image(path, made.labels, lambda ids: ids),
        "objects": lambda path: made.ids and _same_image(path, made.ids, lambda ids: ids > 0),
        "table": lambda path: made.objects is not None and rows_in(path) == len(made.objects),
    }
    for what, is_same in same.items():
        if what in paths and paths[what].exists() and not is_same(paths[what]):
            raise MmnnError(f"{paths[what]} exists, and is not what this model gives: {_REMEDY}")


def _same_image(path: Path, made: Image, seen: Callable[[np.ndarray], np.ndarray]) -> bool:
    try:
        found = open_image(path, lazy=True).image
    except MmnnError:
        return False
    return (found.grid, found.channel_count) == (made.grid, 1) and all(
        np.array_equal(seen(found.read(box)), seen(made.read(box)))
        for box in tiles(made.whole, (1, 1, 2048, 2048))
    )
