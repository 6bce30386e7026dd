"""A whole batch: one bad file does not stop the rest."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from napari_mmnn._analysis.areas import class_names
from napari_mmnn._areas.areas import reference_classes
from napari_mmnn._atomic import write_text
from napari_mmnn._batch.measuring import finds_objects
from napari_mmnn._batch.options import Options, Work
from napari_mmnn._batch.plan.earlier import Decider, Step, work_folder
from napari_mmnn._batch.plan.jobs import Job, Plan, plan
from napari_mmnn._batch.plan.pairing import folded
from napari_mmnn._batch.run.job import Setup, WorthSharing, run_job
from napari_mmnn._batch.run.outcomes import Outcome, Run, Status
from napari_mmnn._batch.run.workers import DEATHS, Cluster, ClusterLost, Runner, connected
from napari_mmnn._batch.store import locks, records, summaries
from napari_mmnn._batch.store.design import FOLDER, Design
from napari_mmnn._batch.store.folder import Folder, image_key
from napari_mmnn._batch.store.records import Record
from napari_mmnn._batch.store.summary_files import Index
from napari_mmnn._errors import Cancelled, MmnnError
from napari_mmnn._image.tiles import Progress
from napari_mmnn._io.images import image_stem
from napari_mmnn._io.notes import give_notes
from napari_mmnn._model.spec import ModelSpec

# A thumbnail's side in pixels. Small ones keep the report of a plate quick to open.
_LARGE_SIDE = 400
_SMALL_SIDE = 176
_MOST_LARGE = 500

Advance = Callable[[str, int, int], None]
"""Gets the title of the current image, and how many of how many of its tiles are done."""


@dataclass(frozen=True)
class Author:
    """The project that a run is for, by its id.

    The dock gives `approve`. The run then brings the project's earlier results up to date, and
    first calls `approve` with how many results it would replace: those of the project, and
    others. To refuse, `approve` raises. Without `keeps_design`, the plate map and the groups of
    an earlier run are dropped even if the options give none.
    """

    project: str = ""
    approve: Callable[[int, int], None] | None = None
    keeps_design: bool = True


def run_folder(
    spec: ModelSpec,
    inputs: Sequence[str],
    out: Path,
    options: Options | None = None,
    work: Work | None = None,
    progress: Callable[[float, int, str], None] | None = None,
    finished: Callable[[Outcome], None] | None = None,
    author: Author | None = None,
    warn: Callable[[str], None] | None = None,
) -> Run:
    """Segment and measure files, folders and patterns, and sum the results up in `out`.

    `progress` gets the images done, their number and the title of the current one. It may raise
    `Cancelled`; the tables then hold what was finished. `finished` hears of each image, and
    `warn` of what the user should know before the work starts.
    """
    options = options or Options()
    author = author or Author()
    reference_classes(options.relative_to or None, class_names(spec))  # raises before any work
    spec.check_files()
    planned = plan(inputs, out, options, work or {})
    if options.outlines and not any(finds_objects(spec, options, job.work) for job in planned.jobs):
        raise MmnnError("The model finds no objects to outline: train it with --set objects=true.")

    design = Design.of(options)
    if design != Design() and planned.folder is None:
        raise MmnnError(f"{out} is one file, and groups need tables: give a folder to -o.")

    with _reserved(planned):
        # Only now can no other run change these results.
        earlier = records.read_records(planned.folder) if planned.folder else {}
        setup = _setup(spec, options, author, planned, earlier)
        key = records.set_key(setup.model, setup.settings)
        keeps_design = author.keeps_design and options.existing != "overwrite"
        kept_design = _kept_design(planned, key, earlier) if keeps_design else {}
        design_warnings = _check_design(design, kept_design, planned, earlier)
        decider = Decider(spec, options, key, author.project, updates=bool(author.approve))
        steps = decider.steps(planned.jobs, earlier)
        if all(step.action == "exists" for step in steps):
            return Run([Outcome(step.job, "exists") for step in steps], planned.notes, None)
        if author.approve:
            replaced = [step.replaces for step in steps]
            author.approve(replaced.count("own"), replaced.count("other"))
        if warn:
            give_notes([*planned.notes, *design_warnings], warn)
        saved_design = kept_design | design.to_json()
        return _carry_out(setup, planned, steps, earlier, saved_design, progress, finished)


def _kept_design(planned: Plan, key: str, earlier: Mapping[str, Record]) -> records.Json:
    """The plate map and the grouping of the set `key`, or else of the results that it replaces."""
    if planned.folder is None:
        return {}
    sets = Index(planned.folder).sets
    stems = (image_stem(job.labels) for job in planned.jobs)
    keys = [key, *(earlier[stem].key for stem in stems if stem in earlier)]
    return next((sets[known].design for known in keys if known in sets), {})


def _check_design(
    design: Design, kept: records.Json, planned: Plan, earlier: Mapping[str, Record]
) -> list[str]:
    """Raise before any work if what was given does not fit the images. Gives the warnings."""
    if design == Design():
        return []
    images = {stem: image_key(record) for stem, record in earlier.items()}
    images |= {image_stem(job.labels): job.key for job in planned.jobs}
    metadata = design.metadata or Design.from_json(kept).metadata
    return Design(metadata, design.group_by).describe(list(images.values())).warnings


@contextmanager
def _reserved(planned: Plan) -> Iterator[None]:
    """Keep other runs from writing the same results meanwhile."""
    if planned.folder:
        names = [folded(image_stem(job.labels)) for job in planned.jobs]
        with locks.reserved(planned.folder / records.HIDDEN, names):
            yield
        return
    (job,) = planned.jobs
    try:
        with locks.exclusive_or_refuse(work_folder(job) / "lock", job.labels):
            yield
    finally:
        with suppress(OSError):  # it stays if it holds unfinished work
            work_folder(job).rmdir()


def _setup(
    spec: ModelSpec, options: Options, author: Author, planned: Plan, earlier: Mapping[str, Record]
) -> Setup:
    image_count = len({*earlier, *(image_stem(job.labels) for job in planned.jobs)})
    return Setup(
        spec=spec,
        model=records.model_digest(spec, planned.folder, earlier.values()),
        options=options,
        settings=options.settings(),
        project=author.project,
        keeps_records=planned.folder is not None,
        thumbnail_side=_LARGE_SIDE if image_count <= _MOST_LARGE else _SMALL_SIDE,
    )


def _carry_out(
    setup: Setup,
    planned: Plan,
    steps: Sequence[Step],
    earlier: Mapping[str, Record],
    design: records.Json,
    progress: Callable[[float, int, str], None] | None,
    finished: Callable[[Outcome], None] | None,
) -> Run:
    outcomes: list[Outcome] = []

    def advance(title: str, done: int, total: int) -> None:
        if progress:
            progress(len(outcomes) + done / total, len(steps), title)

    folder = None
    with connected(setup.options.scheduler) as cluster:
        run = _begin(setup, planned.folder, steps, earlier, design) if planned.folder else None
        try:
            _mark_replaced(steps, setup.options)
            advance(steps[0].job.title, 0, 1)
            for outcome in _outcomes(setup, steps, earlier, cluster, advance):
                outcomes.append(outcome)
                if finished:
                    finished(outcome)
                advance(outcome.job.title, 0, 1)
        finally:
            # Workers may still be at work on a run that was stopped, and would outdate the tables.
            if run and (cluster is None or len(outcomes) == len(steps)):
                folder = _finish(run, planned, outcomes)
    return Run(outcomes, planned.notes, folder)


def _begin(
    setup: Setup,
    folder: Path,
    steps: Sequence[Step],
    earlier: Mapping[str, Record],
    design: records.Json,
) -> summaries.RunInFolder:
    made = [image_stem(step.job.labels) for step in steps if step.action == "make"]
    replaced_sets = {earlier[stem].key for stem in made if stem in earlier}
    run = summaries.RunInFolder(folder, setup.model, setup.settings, design, started=time.time())
    summaries.begin(run, setup.spec, replaced_sets, adopts=setup.options.existing != "stop")
    return run


def _finish(run: summaries.RunInFolder, planned: Plan, outcomes: Sequence[Outcome]) -> Folder:
    notes = list(planned.notes)
    complete = len(outcomes) == len(planned.jobs)
    if not complete:
        notes.append(f"The last run stopped after {len(outcomes)} of {len(planned.jobs)} images.")
    causes = {outcome.job: outcome.cause for outcome in outcomes}
    return summaries.finish(run, causes, notes, complete)


def _mark_replaced(steps: Sequence[Step], options: Options) -> None:
    """Mark all old results at once, so that a resumed run does not take them for new ones."""
    if options.existing != "resume":
        for step in steps:
            if step.replaces and step.job.labels.exists():
                write_text(work_folder(step.job) / "replace", "")


def _outcomes(
    setup: Setup,
    steps: Sequence[Step],
    earlier: Mapping[str, Record],
    cluster: Cluster | None,
    advance: Advance,
) -> Iterator[Outcome]:
    """In order. On a cluster each worker takes whole images, and all share the large ones."""
    remote = None
    if cluster:
        busy = [step for step in steps if step.action in ("make", "verify")]
        portable = [replace(step, job=step.job.portable()) for step in busy]
        remote = cluster.run(partial(_on_worker, setup), portable, fatal=_died)
    for step in steps:
        job = step.job
        if step.action == "refuse":
            yield Outcome(job, "failed", [step.reason])
        elif step.action == "exists":
            yield Outcome(job, "exists")
        elif step.action == "keep":
            yield _kept(job, earlier[image_stem(job.labels)], setup.options)
        elif remote and (outcome := next(remote)):
            yield outcome._replace(job=job)
        else:
            advance(job.title, 0, 1)
            shared = cluster.run if cluster else None
            yield _attempt(setup, step, shared, partial(advance, job.title))


def _kept(job: Job, record: Record, options: Options) -> Outcome:
    """The result stays. Its record learns where the image is now, and how it is described."""
    out = job.labels.parent
    # An image that is given on its own, or without a pattern, keeps the fields that it had.
    kept_fields = {
        name: text for name, text in record.fields.items() if name == FOLDER or not options.names
    }
    updated = replace(
        record,
        title=job.title,
        source=str(job.source.resolve()),
        relative=records.seen_from(out, job.source),
        regions=str(job.regions.resolve()) if job.regions else record.regions,
        instances=str(job.instances.resolve()) if job.instances else None,
        names=job.names,
        short_name=job.short_name,
        fields=kept_fields | job.fields,
    )
    if updated != record:
        records.save_record(out, updated)
    return Outcome.of(job, "skipped", record.findings, ())


def _on_worker(setup: Setup, step: Step) -> Outcome | None:
    """None for an image that all workers should share. The job does not travel back."""
    try:
        outcome = _attempt(setup, step, None, None, on_worker=True)
    except WorthSharing:
        return None
    return outcome._replace(job=Job(Path(), None))


def _died(step: Step) -> Outcome:
    return Outcome(step.job, "failed", [DEATHS])


def _attempt(
    setup: Setup,
    step: Step,
    shared: Runner | None,
    progress: Progress | None,
    on_worker: bool = False,
) -> Outcome:
    try:
        findings = run_job(setup, step, shared, progress, on_worker)
    except (Cancelled, ClusterLost, WorthSharing):
        raise
    except MmnnError as error:
        return Outcome(step.job, "failed", [str(error)])
    except Exception as error:  # a full disk, a lost worker, a chunk that will not decode
        cause = f"{type(error).__name__}: {error}".rstrip(".: ")
        return Outcome(step.job, "failed", [f"It stopped ({cause}): fix that, then use --resume."])
    notes = [step.reason, *findings.notes] if step.reason else findings.notes
    status: Status = "skipped" if step.action == "verify" else "written"
    return Outcome.of(step.job, status, findings, notes)
