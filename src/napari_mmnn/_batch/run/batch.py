"""A whole batch: one bad file does not stop the rest."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from napari_mmnn._analysis.areas import class_names
from napari_mmnn._areas.areas import reference_classes
from napari_mmnn._atomic import write_text
from napari_mmnn._batch.measuring import finds_objects
from napari_mmnn._batch.options import Options, Work
from napari_mmnn._batch.plan.earlier import Step, decide, work_folder
from napari_mmnn._batch.plan.jobs import Job, Plan, plan
from napari_mmnn._batch.run.job import Batch, WorthSharing, run_job
from napari_mmnn._batch.run.workers import DEATHS, Cluster, ClusterLost, Runner, connected
from napari_mmnn._batch.store import records, summaries
from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._errors import Cancelled, MmnnError
from napari_mmnn._image.tiles import Progress
from napari_mmnn._io.images import image_stem
from napari_mmnn._model.spec import ModelSpec

# A thumbnail's side in pixels, so that the report of a plate stays small enough to open.
_LARGE_SIDE, _SMALL_SIDE, _MOST_LARGE = 400, 176, 500


class Outcome(NamedTuple):
    """`messages` are warnings, or the cause of a failure. `objects` is over all `frames`."""

    job: Job
    status: Literal["written", "skipped", "exists", "failed"]
    messages: Sequence[str] = ()
    notes: Sequence[str] = ()
    objects: int | None = None
    frames: int = 1

    @property
    def cause(self) -> str:
        source = self.job.source
        return self.messages[0].removeprefix(f"{source}: ").removeprefix(f"{source.absolute()}: ")

    @property
    def line(self) -> str:
        if self.status == "failed":
            return f"Failed: {self.job.title}: {self.cause}"
        found = "" if self.objects is None else f", {_objects(self.objects)}"
        if found and self.frames > 1:
            found = f", {(self.objects or 0) / self.frames:.4g} objects per time point"
        done = {"skipped": "was already there", "exists": "exists"}.get(self.status)
        warnings = (f"Warning: {text}" for text in self.messages)
        return " ".join([f"{self.job.labels} {done or 'written' + found}.", *self.notes, *warnings])


@dataclass(frozen=True)
class Run:
    """`folder` is None where one image went to one named file. `notes` name what was left out."""

    outcomes: list[Outcome]
    notes: list[str]
    folder: Folder | None

    @property
    def succeeded(self) -> bool:
        return all(outcome.status in ("written", "skipped") for outcome in self.outcomes)


def run_folder(
    spec: ModelSpec,
    inputs: Sequence[str],
    out: Path,
    options: Options | None = None,
    work: Work | None = None,
    progress: Callable[[float, int, str], None] | None = None,
    finished: Callable[[Outcome], None] | None = None,
) -> Run:
    """Segment and measure files, folders and patterns, and sum the results up in `out`.

    `progress` gets the images done, their number and the title of the current one. It may raise
    `Cancelled`; the tables then hold what was finished.
    """
    options = options or Options()
    reference_classes(options.relative_to or None, class_names(spec))  # before any work
    if options.outlines and not finds_objects(spec, options):
        raise MmnnError("The model finds no objects to outline: train it with --set objects=true.")
    planned = plan(inputs, out, options, work or {})
    names = {*planned.records, *(image_stem(job.labels) for job in planned.jobs)}
    side = _LARGE_SIDE if len(names) <= _MOST_LARGE else _SMALL_SIDE
    folder = planned.folder
    model = records.model_digest(spec, folder, planned.records.values())
    batch = Batch(spec, model, options, options.settings(), folder is not None, side)
    key = records.set_key(model, batch.settings)
    steps = decide(planned, spec, options, key)
    if all(step.action == "exists" for step in steps):
        return Run([Outcome(step.job, "exists") for step in steps], planned.notes, None)

    outcomes: list[Outcome] = []

    def advance(title: str, done: int, total: int) -> None:
        if progress:
            progress(len(outcomes) + done / total, len(steps), title)

    with connected(options.scheduler) as cluster:
        if folder:
            summaries.begin(folder, spec, model, batch.settings, options.existing != "stop")
        try:
            _mark_replaced(steps, options)
            advance(steps[0].job.title, 0, 1)
            for outcome in _outcomes(batch, planned, steps, cluster, advance):
                outcomes.append(outcome)
                if finished:
                    finished(outcome)
                advance(outcome.job.title, 0, 1)
        finally:
            # Workers may still be at work on a run that was stopped, and would outdate the tables.
            settled = cluster is None or len(outcomes) == len(steps)
            summed = _summed(planned, outcomes, key, options) if folder and settled else None
    return Run(outcomes, planned.notes, summed)


def _mark_replaced(steps: Sequence[Step], options: Options) -> None:
    """All at once, so that a resumed run does not take the old results for new ones."""
    if options.existing == "overwrite":
        for step in steps:
            if step.action == "make" and step.job.labels.exists():
                write_text(work_folder(step.job) / "replace", "")


def _outcomes(
    batch: Batch,
    planned: Plan,
    steps: Sequence[Step],
    cluster: Cluster | None,
    advance: Callable[[str, int, int], None],
) -> Iterator[Outcome]:
    """In order. On a cluster each worker takes whole images, but for large ones."""
    busy = [replace(s, job=s.job.portable()) for s in steps if s.action in ("make", "verify")]
    remote = cluster.run(partial(_on_worker, batch), busy, fatal=_died) if cluster else None
    for step in steps:
        job = step.job
        if step.action == "refuse":
            yield Outcome(job, "failed", [step.reason])
        elif step.action == "exists":
            yield Outcome(job, "exists")
        elif step.action == "keep":
            yield _kept(job, planned.records[image_stem(job.labels)])
        elif remote and (outcome := next(remote)):
            yield outcome._replace(job=job)
        else:
            advance(job.title, 0, 1)
            shared = cluster.run if cluster else None
            yield _attempt(batch, step, shared, partial(advance, job.title))


def _kept(job: Job, record: records.Record) -> Outcome:
    out, source = job.labels.parent, str(job.source.resolve())
    if (record.title, record.source) != (job.title, source):
        relative = records.seen_from(out, job.source)
        records.save_record(out, replace(record, title=job.title, source=source, relative=relative))
    found = record.findings
    return Outcome(job, "skipped", found.warnings, (), found.objects, found.frames)


def _on_worker(batch: Batch, step: Step) -> Outcome | None:
    try:
        return _attempt(batch, step, None, None, on_worker=True)._replace(job=Job(Path(), None))
    except WorthSharing:
        return None


def _died(step: Step) -> Outcome:
    return Outcome(step.job, "failed", [DEATHS])


def _attempt(
    batch: Batch,
    step: Step,
    shared: Runner | None,
    progress: Progress | None,
    on_worker: bool = False,
) -> Outcome:
    try:
        found = run_job(batch, step, shared, progress, on_worker)
    except (Cancelled, ClusterLost, WorthSharing):
        raise
    except MmnnError as error:
        return Outcome(step.job, "failed", [str(error)])
    except Exception as error:  # a full disk, a lost worker, a chunk that will not decode
        cause = f"{type(error).__name__}: {error}".rstrip(".: ")
        return Outcome(step.job, "failed", [f"It stopped ({cause}): mend that, then use --resume."])
    notes = [step.reason, *found.notes] if step.reason else found.notes
    status: Literal["skipped", "written"] = "skipped" if step.action == "verify" else "written"
    return Outcome(step.job, status, found.warnings, notes, found.objects, found.frames)


def _summed(planned: Plan, outcomes: Sequence[Outcome], key: str, options: Options) -> Folder:
    assert planned.folder is not None
    causes = {one.job: one.cause if one.status == "failed" else None for one in outcomes}
    notes = list(planned.notes)
    if len(outcomes) < len(planned.jobs):
        notes.append(f"The last run stopped after {len(outcomes)} of {len(planned.jobs)} images.")
    return summaries.finish(planned.folder, key, causes, notes, options.existing == "overwrite")


def _objects(count: int) -> str:
    return f"{count} object{'s' * (count != 1)}"


def summary(run: Run) -> str:
    """A few lines on how the run went, and where to look next."""
    counts: Counter[str] = Counter(outcome.status for outcome in run.outcomes)
    words = {"written": "written", "skipped": "already there", "failed": "failed"}
    parts = [f"{counts[s]} {w}" for s, w in words.items() if counts[s] or not counts["exists"]]
    counted = [outcome for outcome in run.outcomes if outcome.objects is not None]
    total = ""
    if counted and all(outcome.frames == 1 for outcome in counted):
        total = f"; {_objects(sum(outcome.objects or 0 for outcome in counted))}"
    lines = [*run.notes, *([", ".join(parts) + total + "."] if parts else [])]
    if counts["exists"]:
        lines.append(
            f"The results of {counts['exists']} image(s) already exist: use --resume to keep "
            "them, or --overwrite to replace them."
        )
    if corrected := sum(bool(one.job.work.corrections) for one in run.outcomes):
        lines.append(
            f"{corrected} image(s) have corrections made by hand, which the numbers include."
        )
    given = {outcome.job.title for outcome in run.outcomes}
    if run.folder and (others := sum(one.title not in given for one in run.folder.results)):
        lines.append(f"The tables also hold {others} image(s) of earlier runs.")
    return "\n".join(lines + (run.folder.sentences() if run.folder else []))
