"""What a run does about results that are already there."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np

from napari_mmnn._batch.measuring import Measured, finds_objects
from napari_mmnn._batch.options import Options
from napari_mmnn._batch.plan.jobs import Job
from napari_mmnn._batch.store.drawn import work_digest
from napari_mmnn._batch.store.records import Record, rows_in, short_name
from napari_mmnn._batch.store.stamps import Stamp, stamp, unchanged
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import tiles
from napari_mmnn._image.view import Image
from napari_mmnn._io.fingerprint import file_checksum
from napari_mmnn._io.images import image_stem, open_image
from napari_mmnn._model.spec import ModelSpec

# In bytes. A longer name is shortened for its hidden work folder.
_LONGEST_NAME = 255
_LONGEST_PLAIN_NAME = 100
_OUTLINE_SUFFIXES = {"fiji": ".zip", "qupath": ".geojson"}
_REMEDY = "use --overwrite to replace it, or choose another folder."


@dataclass(frozen=True)
class Step:
    """What to do for one job.

    To `verify` is to compute a result of unknown origin again, and to keep it if it is the same.
    `outdated` names the files of the earlier result that the new one does not replace.
    `inputs` is given where several jobs read the same files, so that these are stamped once.
    `replaces` says whose result is replaced, if any: that which the same project made from the
    same image, or another.
    """

    job: Job
    action: Literal["make", "verify", "keep", "exists", "refuse"]
    reason: str = ""
    outdated: tuple[str, ...] = ()
    inputs: Stamp | None = None
    replaces: Literal["own", "other"] | None = None


def work_folder(job: Job) -> Path:
    """The hidden folder in which a job makes its results."""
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
    if finds_objects(spec, options, job.work):
        paths |= {"objects": job.beside("objects"), "table": job.beside("objects", ".csv")}
        if options.outlines:
            paths["outlines"] = job.beside("objects", _OUTLINE_SUFFIXES[options.outlines])
    return paths | {"labels": job.labels}


class Decider:
    """Decides on the jobs of one run, whose results belong to the set `key`.

    `project` is the id of the project that the run is for, if any. With `updates`, the results
    that it made earlier from the same images are brought up to date without being asked to.
    """

    def __init__(
        self, spec: ModelSpec, options: Options, key: str, project: str = "", updates: bool = False
    ) -> None:
        self._spec = spec
        self._options = options
        self._key = key
        self._project = project
        self._updates = updates
        # The scenes of a file share its files, which are read once for all of them.
        self._unchanged = cache(unchanged)
        self._checksum = cache(file_checksum)

    def steps(self, jobs: Sequence[Job], records: Mapping[str, Record]) -> list[Step]:
        """Raises if resuming would put the results of two models or settings in one table."""
        uses = Counter(job.inputs for job in jobs)
        stamp_once = cache(stamp)
        steps = []
        for job in jobs:
            step = self._step(job, records.get(image_stem(job.labels)))
            if step.action in ("make", "verify") and uses[job.inputs] > 1:
                with suppress(OSError):  # the job will say what is wrong
                    step = replace(step, inputs=stamp_once(job.inputs))
            steps.append(step)
        return steps

    def _step(self, job: Job, record: Record | None) -> Step:
        if job.problem:
            return Step(job, "refuse", job.problem)
        out = job.labels.parent
        wanted = {path.name for path in result_paths(job, self._spec, self._options).values()}
        if max(len(os.fsencode(name)) for name in wanted) > _LONGEST_NAME:
            return Step(job, "refuse", "Its results' names would be too long: shorten the name.")
        recorded = set(record.files) if record else set()
        present = {name for name in wanted | recorded if (out / name).exists()}
        if not present:
            return Step(job, "make")

        is_own = record is not None and present <= recorded and self._is_own(job, record)
        step = self._step_for_existing(job, record, wanted, present, is_own)
        if step.action == "make" and present & (wanted | set(step.outdated)):
            return replace(step, replaces="own" if is_own else "other")
        return step

    def _step_for_existing(
        self, job: Job, record: Record | None, wanted: set[str], present: set[str], is_own: bool
    ) -> Step:
        """`wanted` are the names of the files to write, and `present` those that are there."""
        out = job.labels.parent
        existing = self._options.existing
        if existing == "overwrite" or (existing == "resume" and is_being_replaced(job)):
            spared = set(record.edited(out)) if record else set()
            return Step(job, "make", outdated=tuple(sorted(present - wanted - spared)))
        if record is None:
            return Step(job, "verify" if existing == "resume" else "exists")
        if existing == "resume":
            return self._resumed(job, record, wanted)
        regroups = self._options.metadata is not None or self._options.group_by is not None
        is_same_image = record.is_of(job.source, job.scene, out)
        if regroups and is_same_image and wanted <= present and self._is_current(job, record):
            return Step(job, "keep")
        if is_own and self._updates:
            if self._is_current(job, record) and wanted <= present:
                return Step(job, "keep")
            return Step(job, "make", outdated=tuple(sorted(present - wanted)))
        adds_a_format = not present & wanted and record.key == self._key
        return Step(job, "make" if adds_a_format and is_same_image else "exists")

    def _resumed(self, job: Job, record: Record, wanted: set[str]) -> Step:
        out = job.labels.parent
        same_inputs = self._unchanged(job.inputs, record.inputs)
        moved = same_inputs and job.scene == record.scene and not record.found_source(out).exists()
        if not (moved or record.is_of(job.source, job.scene, out)):
            cause = f"{out / record.name} was made from {record.title}"
            return Step(job, "refuse", f"{cause}: {_REMEDY}")
        if not self._has_same_settings(job, record):
            raise MmnnError(
                f"{out / record.name} was made with another model or other settings, and --resume "
                "does not mix results: use --overwrite to replace them, or choose another folder."
            )
        is_current = self._is_current(job, record)
        if is_current and all(name in record.files and (out / name).exists() for name in wanted):
            return Step(job, "keep")
        foreign = [name for name in wanted - set(record.files) if (out / name).exists()]
        if edited := record.edited(out) + foreign:
            changed = f"{out / edited[0]} was changed by another program"
            return Step(job, "refuse", f"It must be done again, but {changed}: {_REMEDY}")
        if is_current:
            return Step(job, "make")
        why = (
            "The corrections or regions have changed." if same_inputs else "The input has changed."
        )
        return Step(job, "make", why, tuple(sorted(set(record.files) - wanted)))

    def _is_own(self, job: Job, record: Record) -> bool:
        """Whether this project made the result from this image, and nobody has edited it."""
        out = job.labels.parent
        if not self._project or record.project != self._project or record.scene != job.scene:
            return False
        is_there = record.is_of(job.source, job.scene, out) or not record.found_source(out).exists()
        return is_there and record.checksum == self._checksum(job.source) and not record.edited(out)

    def _has_same_settings(self, job: Job, record: Record) -> bool:
        axes = None if job.work.axes else self._options.axes
        spacing = self._options.settings().get("spacing")
        return (
            record.key == self._key
            and (not axes or axes.upper() == record.findings.axes)
            and spacing in (None, record.settings.get("spacing"))
        )

    def _is_current(self, job: Job, record: Record) -> bool:
        """Whether doing the job would give the recorded result again."""
        typed_spacing = job.work.spacing or {}
        return (
            self._has_same_settings(job, record)
            and record.along == job.along
            and record.work == work_digest(job.work)
            and job.work.axes in (None, record.findings.axes)
            and typed_spacing.items() <= record.findings.spacing.items()
            and self._unchanged(job.inputs, record.inputs)
        )


def check_same(paths: Mapping[str, Path], made: Measured) -> None:
    """Raise unless the results that exist are those just made.

    Another release may number the same objects in another order.
    """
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
        existing = open_image(path, lazy=True).image
    except MmnnError:
        return False
    return (existing.grid, existing.channel_count) == (made.grid, 1) and all(
        np.array_equal(seen(existing.read(box)), seen(made.read(box)))
        for box in tiles(made.whole, (1, 1, 2048, 2048))
    )
