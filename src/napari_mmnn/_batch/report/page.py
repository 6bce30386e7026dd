"""`report.html`: one file that needs nothing else, and that shows users' names as text."""

from datetime import datetime
from pathlib import Path
from urllib.parse import quote

from napari_mmnn._atomic import write_text
from napari_mmnn._batch.report import plots
from napari_mmnn._batch.report.checks import check_methods, check_sections
from napari_mmnn._batch.report.methods import methods
from napari_mmnn._batch.report.thumbnails import legend, shown_plane
from napari_mmnn._batch.store.check_tables import CheckTable
from napari_mmnn._batch.store.folder import Folder, Result
from napari_mmnn._batch.store.records import Json
from napari_mmnn._version import __version__


def write_report(
    folder: Folder, checks: dict[str, CheckTable], path: Path, figures: Json | None = None
) -> None:
    """`figures` is what `figure_data` gives."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__, ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    spec = folder.spec
    made = max((result.record.made for result in folder.results), default=None)
    page = environment.get_template("report.html.jinja").render(
        folder=folder,
        name=folder.path.resolve().name,
        release=__version__,
        date=made and datetime.fromtimestamp(made).strftime("%Y-%m-%d %H:%M"),
        files=[(path.name, quote(path.name)) for path in folder.files.values()],
        legend=legend(spec),
        plots=plots.plots(folder.results) if len(folder.results) > 1 else [],
        frame=plots,
        checks=check_sections(folder, checks),
        methods=methods(folder, check_methods(checks)),
        about=_about,
        figures=figures,
    )
    write_text(path, page)


def _about(result: Result) -> str:
    found = result.record.findings
    sizes = dict(zip(found.axes, found.shape, strict=True))
    grid = [sizes.get(axis, 1) for axis in "TZ"]
    parts = [f"{sizes['X']:,} × {sizes['Y']:,} pixels"]
    if found.unit and "X" in found.spacing:
        parts[0] += f" of {found.spacing['X']:.3g} {found.unit}"
    for word, at, size in zip(("time point", "slice"), shown_plane(grid), grid, strict=True):
        parts += [f"{word} {at + 1} of {size} shown"] * (size > 1)
    if len(regions := {row["region"] for row in found.tables["areas"]}) > 1:
        parts.append(f"{len(regions)} regions added up")
    return ", ".join(parts) + "."
