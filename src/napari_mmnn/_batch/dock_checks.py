"""Checks that were made of one image in the dock, carried into that image's result."""

from napari_mmnn._analysis.analysis import Analysis
from napari_mmnn._analysis.areas import class_names
from napari_mmnn._analysis.count_check import counting_rule, fitted_to, labels_of
from napari_mmnn._areas.areas import pixel_size, reference_classes
from napari_mmnn._batch.plan.jobs import Job
from napari_mmnn._batch.store.check_tables import as_rows
from napari_mmnn._batch.store.records import Json
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.pixels.checker import SpotChecker
from napari_mmnn._checks.pixels.record import CheckRecord


def carried_checks(job: Job, analysis: Analysis, with_objects: bool) -> tuple[Json, list[str]]:
    """By kind, the `rows` and `answers` of each check that holds for what this batch measures.

    The notes name the checks that do not.
    """
    checkers: dict[str, SpotChecker | CountChecker | None] = {}
    if job.work.spot_check:
        spot_record = _as_measured(job.work.spot_check, analysis)
        checkers[SpotChecker.kind] = SpotChecker(spot_record) if spot_record else None
    if job.work.count_check:
        settings = analysis.settings
        counts = analysis.counts.to_dict("records") if with_objects else []
        labels = labels_of(counts, settings.object_classes)
        count_record = fitted_to(job.work.count_check, labels, counting_rule(settings.objects))
        checkers[CountChecker.kind] = CountChecker(count_record) if count_record else None

    checks = {}
    notes = []
    for kind, checker in checkers.items():
        if checker is None or job.regions:
            notes.append(
                f"Its {kind.replace('-', ' ')} from the dock is left out, because the batch uses "
                "other regions, classes, limits or another pixel size."
            )
        else:
            answers = checker.record.model_dump(mode="json")
            checks[kind] = {"rows": as_rows(checker.table()), "answers": answers}
    return checks, notes


def _as_measured(record: CheckRecord, analysis: Analysis) -> CheckRecord | None:
    """The spot check with today's class names; None if it is of other fractions or sizes."""
    assert analysis.spec is not None
    names = class_names(analysis.spec)
    if record.reference != reference_classes(analysis.settings.relative_to, names):
        return None
    checked_size = record.images[0].size
    size = pixel_size(analysis.image)
    if (checked_size and f"{checked_size[1]:.5g}") != (size and f"{size[1]:.5g}"):
        return None
    return record.renamed(names)
