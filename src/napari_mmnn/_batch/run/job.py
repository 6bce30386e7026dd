"""One job of a batch, such that a kill at any moment leaves nothing that looks finished.

Results are made in a hidden folder beside them and then moved into place, the labels last.
While that folder exists the job is unfinished, and it holds what `--resume` needs.
"""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_mmnn._analysis.analysis import Analysis, AnalysisSettings, StoredPrediction
from napari_mmnn._analysis.areas import class_names
from napari_mmnn._analysis.marks import Marks
from napari_mmnn._areas.regions import as_regions
from napari_mmnn._atomic import move_into_place, remove, write_text
from napari_mmnn._batch.checks.signs import read_signs
from napari_mmnn._batch.dock_checks import carried_checks
from napari_mmnn._batch.measuring import Measured, finds_objects, measure
from napari_mmnn._batch.options import Options
from napari_mmnn._batch.plan.earlier import (
    Step,
    check_same,
    result_paths,
    work_folder,
)
from napari_mmnn._batch.plan.jobs import Job
from napari_mmnn._batch.report.thumbnails import thumbnail
from napari_mmnn._batch.run import chunks
from napari_mmnn._batch.run.opening import open_input, read_regions
from napari_mmnn._batch.run.predicting import predict
from napari_mmnn._batch.run.workers import Runner
from napari_mmnn._batch.store import records
from napari_mmnn._batch.store.drawn import keep_regions, work_digest
from napari_mmnn._batch.store.records import Findings, Record
from napari_mmnn._batch.store.stamps import Stamp, stamp
from napari_mmnn._errors import MmnnError
from napari_mmnn._experiment.images import open_named
from napari_mmnn._image.calibration import spacing_notice, with_spacing
from napari_mmnn._image.tiles import Progress, map_on_cores
from napari_mmnn._image.view import Image
from napari_mmnn._io.companions import read_given_objects
from napari_mmnn._io.fingerprint import file_checksum, other_files
from napari_mmnn._io.outlines.writing import write_outlines
from napari_mmnn._io.tables import write_table
from napari_mmnn._io.writers import image as writers
from napari_mmnn._io.writers import zarr as write_zarr
from napari_mmnn._model.inputs import model_input
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._notices import texts
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._objects.found import check_countable
from napari_mmnn._objects.given import OutlinedObjects
from napari_mmnn._version import __version__

MOST_PIXELS_FOR_ONE_WORKER = 2**23
_MOST_LAZY_PIXELS_AT_ONCE = 2**19


class WorthSharing(Exception):
    """A worker's answer to an image so large that all workers should share it."""


@dataclass(frozen=True)
class Setup:
    """What all jobs of a run share. `model` is the digest of `spec`, and `project` an id."""

    spec: ModelSpec
    model: str
    options: Options
    settings: records.Json
    project: str
    keeps_records: bool
    thumbnail_side: int


def run_job(
    setup: Setup,
    step: Step,
    shared: Runner | None = None,
    progress: Progress | None = None,
    on_worker: bool = False,
) -> Findings:
    """With `shared`, the image's tiles go to a cluster."""
    spec = setup.spec
    options = setup.options
    job = step.job
    # Before reading, so that a file which changes meanwhile is done again on resuming.
    inputs = step.inputs or stamp(job.inputs)
    source, scene = job.place
    opened, notes = open_input(spec, source, scene, job.work.axes or options.axes, job.names)
    if on_worker and math.prod(opened.image.grid) > MOST_PIXELS_FOR_ONE_WORKER:
        raise WorthSharing
    image = opened.image
    if shared and not image.lazy:
        image = open_named(source, job.names, scene=scene, axes=image.axes, lazy=True).image
        shared = shared if image.lazy else None  # a PNG would travel whole with every tile
    elif image.lazy and math.prod(image.grid) <= _MOST_LAZY_PIXELS_AT_ONCE:
        image = replace(image, data=np.asarray(image.data[...], image.dtype))
    if notice := spacing_notice(image, options.spacing):
        notes.append(notice)
    image = with_spacing(with_spacing(image, options.spacing), job.work.spacing)
    opened = replace(opened, image=image)
    warnings = list(opened.notes)
    run = shared or map_on_cores

    try:
        chosen = model_input(spec, image)
    except MmnnError as error:  # what the reader noticed may be the true cause
        raise MmnnError(" ".join([*warnings, str(error)])) from None
    writers.check_writable(job.labels, image, labels=True)
    if finds_objects(spec, options, job.work):
        check_countable(image)
    drawn = read_regions(job.regions, image, warnings) if job.regions else job.work.regions
    regions = None if drawn is None else as_regions(drawn, image)
    instances = _given_objects(job, image, warnings)
    marks = Marks(regions, job.work.corrections or Corrections(), instances=instances)
    marks.corrections.check(image)

    targets = result_paths(job, spec, options)
    folder = _claim_folder(setup, job, image, inputs)
    drafts = {what: folder / f"new-{what}{_suffix(path)}" for what, path in targets.items()}
    kinds: list[str] = [what for what in ("labels", "scores", "probabilities") if what in targets]
    names = class_names(spec)
    is_learned = spec.objects is not None and spec.objects.radius is not None
    needs_margins = is_learned and instances is None
    predictor, results, in_chunks = predict(
        spec, chosen, kinds, needs_margins, folder, run, progress
    )

    def alive(_done: int, _total: int) -> None:
        """The bar stays full while objects are measured, but the user can still stop."""
        if progress:
            progress(1, 1)

    analysis = Analysis(
        spec,
        image,
        marks,
        AnalysisSettings.of(spec, options.relative_to or None),
        prediction=StoredPrediction(predictor, results["labels"].data),
        run=run,
        progress=alive,
    )
    measured = measure(analysis, with_objects=finds_objects(spec, options, job.work))
    checks, check_notes = carried_checks(job, analysis, with_objects=measured.objects is not None)
    corrected = bool(marks.corrections)
    findings = Findings(
        axes=image.axes,
        shape=list(map(int, image.data.shape)),
        spacing=dict(image.spacing),
        unit=image.unit,
        tables=measured.tables,
        objects=None if measured.objects is None else len(measured.objects),
        signs=read_signs(predictor),
        warnings=warnings + texts(measured.warnings),
        notes=notes + _notes(spec, job, image) + texts(measured.notes) + check_notes,
        corrected=corrected,
        thumbnail=thumbnail(
            spec,
            opened,
            measured.labels,
            measured.ids,
            regions,
            setup.thumbnail_side,
            measured.object_classes,
            predictor.glass.overview() if predictor.glass else None,
        )
        if setup.keeps_records
        else "",
        clicked=predictor.has_local_terms,
        imported_objects=instances is not None,
        checks=checks,
    )
    if step.action == "verify":
        _keep_if_same(folder, targets, measured)
    _write_objects(measured, image, drafts)
    for what, result in (results | {"labels": measured.labels}).items():
        if in_chunks and drafts[what].suffix == ".zarr" and not (corrected and what == "labels"):
            _finish_store(folder, what, drafts[what], run)
        else:
            _write_layers(drafts[what], result, names, labels=what == "labels")
    _install(setup, step, drafts, targets, inputs, findings)
    return findings


def _given_objects(job: Job, image: Image, warnings: list[str]) -> object:
    """Another tool's objects, from a file or else from the project; None if there are none."""
    if job.instances:
        return read_given_objects(job.instances, image, warnings.append)
    if job.work.instances is not None and job.work.instance_classes is not None:
        return OutlinedObjects.on(image, job.work.instances, job.work.instance_classes)
    return job.work.instances


def _suffix(path: Path) -> str:
    ome = ".ome" if path.stem.lower().endswith(".ome") else ""
    return ome + path.suffix.lower()


def _claim_folder(setup: Setup, job: Job, image: Image, inputs: Stamp) -> Path:
    """An earlier run's chunks are kept only if they came from this very model and input."""
    options = setup.options
    facts = (job.source.resolve(), inputs.times, job.scene, image.axes, image.grid, image.spacing)
    signature = records.short_name(
        repr((facts, setup.model, options.scores, options.probabilities))
    )
    folder = work_folder(job)
    path = folder / "signature"
    if not (options.existing == "resume" and path.is_file() and path.read_text() == signature):
        remove(folder / "done")
        write_text(path, signature)
    return folder


def _notes(spec: ModelSpec, job: Job, image: Image) -> list[str]:
    notes = []
    if job.work.corrections:
        notes.append("With the corrections made by hand.")
    if job.work.regions is not None:
        notes.append("Inside the regions drawn on it.")
    flat = spec.inputs.axes and not set("TZ") & set(spec.inputs.axes)
    if flat and spec.objects and image.size("Z") > 1 and "Z" not in image.spacing:
        notes.append("Objects are joined across its slices: if those are time points, give --axes.")
    if "X" in spec.spacing and "X" not in image.spacing:
        notes.append("It has no pixel size, so sizes are in pixels: give one (--spacing).")
    return notes


def _keep_if_same(folder: Path, targets: dict[str, Path], measured: Measured) -> None:
    """Results of unknown origin join the tables only if this run would have made just them."""
    try:
        check_same(targets, measured)
    except Exception:
        remove(folder)
        raise


def _write_layers(path: Path, result: Image, names: dict[int, str], labels: bool) -> None:
    if labels:
        writers.write_image(path, result, labels=True, class_names=names)
    else:
        writers.write_image(path, result, labels=False, channel_names=list(names.values()))


def _write_objects(measured: Measured, image: Image, drafts: dict[str, Path]) -> None:
    if measured.ids is not None and measured.objects is not None:
        writers.write_image(drafts["objects"], measured.ids, labels=True)
        write_table(drafts["table"], measured.objects)
        if "outlines" in drafts:
            write_outlines(drafts["outlines"], measured.ids.data, image, table=measured.objects)


def _finish_store(folder: Path, what: str, draft: Path, run: Runner) -> None:
    store = chunks.store_path(folder, what)
    for level in write_zarr.pyramid_jobs(store):
        for _ in run(write_zarr.run_pyramid_job, level, None):
            pass
    remove(folder / "done")  # from here on the stores are no longer where a resumed run expects
    write_zarr.finish_store(store)
    move_into_place(store, draft)


def _install(
    setup: Setup,
    step: Step,
    drafts: dict[str, Path],
    targets: dict[str, Path],
    inputs: Stamp,
    findings: Findings,
) -> None:
    job = step.job
    out = job.labels.parent
    if step.action != "verify":
        write_text(work_folder(job) / "replace", "")
    records.forget(out, job.labels.name)
    for name in step.outdated:
        remove(out / name)
    for what, path in targets.items():
        if not (step.action == "verify" and path.exists()):
            move_into_place(drafts[what], path)
    if setup.keeps_records:
        record = Record(
            name=job.labels.name,
            title=job.title,
            source=str(job.source.resolve()),
            relative=records.seen_from(out, job.source),
            scene=job.scene,
            release=__version__,
            made=time.time(),
            model=setup.model,
            settings=setup.settings,
            work=work_digest(job.work),
            inputs=inputs,
            regions=str(job.regions.resolve())
            if job.regions
            else keep_regions(out, job.work.regions),
            findings=findings,
            files={path.name: stamp([path]) for path in targets.values()},
            checksum=file_checksum(job.source),
            other_checksums={
                name: file_checksum(file)
                for name, file in other_files(job.source, job.files).items()
            },
            instances=str(job.instances.resolve()) if job.instances else None,
            project=setup.project,
            names=job.names,
            along=job.along,
            short_name=job.short_name,
            fields=job.fields,
        )
        records.save_record(out, record)
    remove(work_folder(job))
