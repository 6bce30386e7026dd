"""What is done with a folder's answers, whichever kind of check gave them."""

from napari_mmnn._batch import count_check, spot_check
from napari_mmnn._batch.store.check_tables import (
    ALL_IMAGES,
    as_rows,
    groups_of,
    thin_group_warnings,
)
from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._batch.store.summaries import add_check
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.pixels.checker import SpotChecker
from napari_mmnn._model.spec import ModelSpec

AnyChecker = SpotChecker | CountChecker


def save_check(folder: Folder, checker: AnyChecker) -> Folder:
    """Keep the answers, and put the corrected numbers into the folder's tables and report."""
    import pandas as pd

    table = pd.concat([checker.table(), checker.pooled().assign(image=ALL_IMAGES)])
    whole_numbers = dict.fromkeys({"region", "t"}.intersection(table), "Int64")
    answers = checker.record.model_dump(mode="json")
    return add_check(folder, table.astype(whole_numbers), answers, checker.kind)


def improved_model(folder: Folder, checker: AnyChecker) -> ModelSpec:
    if isinstance(checker, CountChecker):
        return count_check.improved_model(folder, checker)
    return spot_check.improved_model(folder, checker)


def result_lines(folder: Folder, checker: AnyChecker, most: int) -> list[str]:
    """The result for all images together and then for each group, in `most` lines; and warnings."""
    lines = checker.sentences(checker.pooled())
    warnings = checker.warnings()
    if groups := groups_of(folder, checker.record):
        table = checker.by_group(groups)
        lines += checker.sentences(table)
        warnings += thin_group_warnings(as_rows(table))
    if len(lines) > most:
        lines[most:] = [f"and {len(lines) - most:,} more"]
    return lines + [f"Warning: {warning}" for warning in warnings]
