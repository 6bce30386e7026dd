"""A whole batch: one bad file does not stop the rest."""

from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Literal, NamedTuple

from napari_mmnn._atomic import write_text
from napari_mmnn._batch.counts import write_counts
from napari_mmnn._batch.job import Options, results, run_job, work_folder
from napari_mmnn._batch.plan import Job
from napari_mmnn._batch.workers import Runner, runner
from napari_mmnn._errors import Cancelled, MmnnError
from napari_mmnn._model.spec import ModelSpec

_FILES_AT_ONCE_ON_A_CLUSTER = 16


class Outcome(NamedTuple):
    job: Job
    status: Literal["written", "skipped", "failed"]
    messages: Sequence[str] = ()
    objects: int | None = None

    @property
    def line(self) -> str:
        if self.status == "failed":
            return f"Failed: {self.job.title}: " + self.messages[0].removeprefix(
                f"{self.job.source}: "
            )
        found = "" if self.objects is None else f", {self.objects} objects"
        done = "was already there" if self.status == "skipped" else f"written{found}"
        return " ".join(
            [f"{self.job.labels} {done}.", *(f"Warning: {text}" for text in self.messages)]
        )


def run_batch(
    spec: ModelSpec,
    jobs: Sequence[Job],
    options: Options,
    progress: Callable[[int, int, int], None] | None = None,
    finished: Callable[[Outcome], None] | None = None,
) -> list[Outcome]:
    """`progress` gets a job's index and its (done, total), and may raise `Cancelled`."""
    if options.overwrite:
        # Marked now, so that a resumed run does not take the old results for new ones.
        for job in jobs:
            if not job.problem and job.labels.exists():
                write_text(work_folder(job) / "replace", "")

    def attempt(run: Runner, index: int) -> Outcome:
        report = partial(progress, index) if progress else None
        outcome = _attempt(jobs[index], spec, options, run, report)
        if report:
            report(1, 1)
        if finished:
            finished(outcome)
        return outcome

    with runner(options.scheduler) as run:
        if options.scheduler is None:
            outcomes = [attempt(run, index) for index in range(len(jobs))]
        else:
            pool = ThreadPoolExecutor(_FILES_AT_ONCE_ON_A_CLUSTER)
            try:
                outcomes = list(pool.map(partial(attempt, run), range(len(jobs))))
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
    done = [outcome.job for outcome in outcomes if outcome.status != "failed"]
    if spec.objects and done and len(jobs) > 1:
        write_counts(spec, done, replace=options.overwrite or options.resume)
    return outcomes


def _attempt(
    job: Job,
    spec: ModelSpec,
    options: Options,
    run: Runner,
    progress: Callable[[int, int], None] | None,
) -> Outcome:
    if job.problem:
        return Outcome(job, "failed", [job.problem])
    wanted = list(results(job, spec, options).values())
    existing = [path for path in wanted if path.exists()]
    if existing and not options.overwrite and not (options.resume and work_folder(job).is_dir()):
        if options.resume and existing == wanted:
            return Outcome(job, "skipped")
        remedy = "" if options.resume else ", or --resume to keep what is finished"
        return Outcome(
            job, "failed", [f"{existing[-1]} exists: use --overwrite to replace it{remedy}."]
        )
    try:
        return Outcome(job, "written", *run_job(job, spec, options, run, progress))
    except Cancelled:
        raise
    except MmnnError as error:
        return Outcome(job, "failed", [str(error)])
    except Exception as error:  # a full disk, a lost worker, a chunk that will not decode
        cause = f"{type(error).__name__}: {error}".rstrip(".: ")
        return Outcome(job, "failed", [f"It stopped ({cause}): mend that, then use --resume."])


def summary(outcomes: Sequence[Outcome]) -> str:
    counts = Counter(outcome.status for outcome in outcomes)
    text = (
        f"{counts['written']} written, {counts['skipped']} already there, {counts['failed']} failed"
    )
    found = [outcome.objects for outcome in outcomes if outcome.objects is not None]
    where = ", counted by image in the folder's counts table" if len(outcomes) > 1 else ""
    return text + (f"; {sum(found)} objects{where}." if found else ".")
