"""How each image of a run fared, and the words for it."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from napari_mmnn._batch.plan.jobs import Job
from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._batch.store.records import Findings

_ADVICE = "use --resume to keep them, or --overwrite to replace them."

Status = Literal["written", "skipped", "exists", "failed"]
"""A result that is `skipped` is up to date. One that `exists` was left as it is, unchecked."""


class Outcome(NamedTuple):
    """`messages` are warnings, or the cause of a failure. `objects` is over all `frames`."""

    job: Job
    status: Status
    messages: Sequence[str] = ()
    notes: Sequence[str] = ()
    objects: int | None = None
    frames: int = 1
    by_class: Mapping[str, int] | None = None

    @classmethod
    def of(cls, job: Job, status: Status, findings: Findings, notes: Sequence[str]) -> "Outcome":
        by_class = findings.objects_by_class
        return cls(
            job, status, findings.warnings, notes, findings.objects, findings.frames, by_class
        )

    @property
    def cause(self) -> str:
        """Why it failed, without the file's name; "" if it did not."""
        if self.status != "failed":
            return ""
        source = self.job.source
        return self.messages[0].removeprefix(f"{source}: ").removeprefix(f"{source.absolute()}: ")

    @property
    def line(self) -> str:
        if self.status == "failed":
            return f"Failed: {self.job.title}: {self.cause}"
        if self.status != "written":
            verdict = "exists" if self.status == "exists" else "was already there"
        elif self.objects is None:
            verdict = "written"
        elif self.frames > 1:
            verdict = f"written, {self.objects / self.frames:.4g} objects per time point"
        else:
            verdict = f"written, {_objects([self])}"
        warnings = [f"Warning: {text}" for text in self.messages]
        return " ".join([f"{self.job.labels} {verdict}.", *self.notes, *warnings])


@dataclass(frozen=True)
class Run:
    """`folder` is None where one image went to one named file. `notes` name what was left out."""

    outcomes: list[Outcome]
    notes: list[str]
    folder: Folder | None

    @property
    def succeeded(self) -> bool:
        return all(outcome.status in ("written", "skipped") for outcome in self.outcomes)

    def count(self, status: Status) -> int:
        return sum(outcome.status == status for outcome in self.outcomes)


def summary(run: Run, said: Collection[str] = (), existing_advice: str = _ADVICE) -> str:
    """A few lines on how the run went and where to look next, but not what has been `said`."""
    lines = [*run.notes, _totals(run)]
    if existing := run.count("exists"):
        lines.append(f"The results of {existing} image(s) already exist: {existing_advice}")
    if corrected := sum(bool(outcome.job.work.corrections) for outcome in run.outcomes):
        lines.append(
            f"{corrected} image(s) have corrections made by hand, which the numbers include."
        )
    if run.folder:
        titles = {outcome.job.title for outcome in run.outcomes}
        if others := sum(result.title not in titles for result in run.folder.results):
            lines.append(f"The tables also hold {others} image(s) of earlier runs.")
        lines += run.folder.sentences()
    return "\n".join(line for line in lines if line and line.removeprefix("Warning: ") not in said)


def _totals(run: Run) -> str:
    counts: Counter[str] = Counter(outcome.status for outcome in run.outcomes)
    words = {"written": "written", "skipped": "already there", "failed": "failed"}
    if counts["exists"]:
        words = {status: word for status, word in words.items() if counts[status]}
    text = ", ".join(f"{counts[status]} {word}" for status, word in words.items())
    counted = [outcome for outcome in run.outcomes if outcome.objects is not None]
    if counted and all(outcome.frames == 1 for outcome in counted):
        text += f"; {_objects(counted)}"
    return f"{text}." if text else ""


def _objects(outcomes: Sequence[Outcome]) -> str:
    """With the classes if there are several, since nuclei and their foci make no useful sum."""
    count = sum(outcome.objects or 0 for outcome in outcomes)
    by_class: Counter[str] = Counter()
    for outcome in outcomes:
        by_class.update(outcome.by_class)
    text = "1 object" if count == 1 else f"{count} objects"
    # Regions may overlap, and then an object is in several rows of the counts.
    if len(by_class) > 1 and by_class.total() == count:
        text += f" ({', '.join(f'{name}: {number}' for name, number in by_class.items())})"
    return text
