"""An image's main numbers, out of its rows in the tables."""

from collections import Counter
from typing import Literal, NamedTuple

from napari_mmnn._batch.store.records import Findings
from napari_mmnn._model.spec import ModelSpec


class Headline(NamedTuple):
    """Over all of an image's regions; for a movie, the mean of its time points."""

    kind: Literal["count", "share", "area"]
    name: str
    value: float

    @property
    def text(self) -> str:
        return as_text(self.kind, self.value)


def as_text(kind: str, value: float) -> str:
    if kind != "count":
        return f"{100 * value:.1f} %" if value >= 0.01 or not value else f"{100 * value:.2g} %"
    return f"{value:,.0f}" if value == round(value) else f"{value:,.1f}"


def headlines(spec: ModelSpec, findings: Findings) -> list[Headline]:
    found = []
    per_frame = " per time point" if findings.frames > 1 else ""
    counts = _sums(findings, "counts", "class name", "objects")
    if len(counts) == 1:  # an object in two regions is in two rows
        counts[next(iter(counts))] = findings.objects or 0
    for name, count in counts.items():
        found.append(Headline("count", f"Count of {name}{per_frame}", count / findings.frames))
    kinds = _sums(findings, "shares", "object class", "objects")
    if kinds.total():
        found += [Headline("share", f"Share of {k}", n / kinds.total()) for k, n in kinds.items()]
    pixels = _sums(findings, "areas", "class", "pixels")
    reference = next((row.get("relative to") for row in findings.tables["areas"]), None)
    # Any row with a fraction gives its denominator, which all rows of its group share.
    wholes = {
        (row["region"], row.get("t")): round(row["pixels"] / row["fraction"])
        for row in findings.tables["areas"]
        if row["fraction"]
    }
    whole = sum(wholes.values())
    size = "Volume" if findings.size("Z") > 1 else "Area"
    of = f" over {reference}" if reference else ""
    if whole:
        names = {k: spec.class_name(k) for k in spec.decision.classes}
        found += [
            Headline("area", f"{size} of {name}{of}", pixels[k] / whole)
            for k, name in names.items()
            if name != reference
        ]
    return found


def _sums(findings: Findings, table: str, by: str, column: str) -> Counter:
    sums: Counter = Counter()
    for row in findings.tables.get(table, ()):
        sums[row[by]] += row[column]
    return sums
