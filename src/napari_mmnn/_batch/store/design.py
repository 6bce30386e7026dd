"""The design of an experiment: its plate map, and the columns that make its groups.

A folder keeps the design apart from the results, so changing it segments nothing again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from napari_mmnn._batch.options import Options
from napari_mmnn._batch.store.records import Json
from napari_mmnn._errors import MmnnError
from napari_mmnn._experiment.metadata import Metadata, join_metadata, read_metadata
from napari_mmnn._io.spreadsheets import Cells

FOLDER = "folder"


class ImageKey(NamedTuple):
    """What a plate map may know an image by: its title, its short name, its file, its fields."""

    title: str
    name: str
    file: str
    fields: Mapping[str, str]


class Described(NamedTuple):
    """`fields` has each image's own fields with the plate map's. `group_by` names some of them."""

    fields: list[dict[str, str]]
    group_by: tuple[str, ...]
    warnings: list[str]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for fields in self.fields for name in fields))


@dataclass(frozen=True)
class Design:
    """None stands for a part that was not given. An empty `group_by` asks for no groups."""

    metadata: Metadata | None = None
    group_by: tuple[str, ...] | None = None

    @classmethod
    def of(cls, options: Options) -> "Design":
        return cls(read_metadata(options.metadata) if options.metadata else None, options.group_by)

    @classmethod
    def from_json(cls, content: Json) -> "Design":
        metadata = None
        if saved := content.get("metadata"):
            sheets = [
                Cells(**sheet | {"rows": {int(line): row for line, row in sheet["rows"].items()}})
                for sheet in saved["sheets"]
            ]
            metadata = Metadata(Path(saved["name"]), sheets)
        group_by = content.get("group_by")
        return cls(metadata, None if group_by is None else tuple(group_by))

    def to_json(self) -> Json:
        """The parts that were given. The plate map's cells are kept, since its file may change."""
        content: Json = {}
        if self.metadata:
            sheets = [asdict(sheet) for sheet in self.metadata.sheets]
            content["metadata"] = {"name": self.metadata.path.name, "sheets": sheets}
        if self.group_by is not None:
            content["group_by"] = list(self.group_by)
        return content

    def describe(self, images: Sequence[ImageKey]) -> Described:
        """Raises if the plate map or the grouping does not fit the images."""
        fields = [dict(image.fields) for image in images]
        warnings: list[str] = []
        if self.metadata and images:
            joined = join_metadata(self.metadata, _join_keys(self.metadata, images))
            fields = [given | row for given, row in zip(fields, joined.rows, strict=True)]
            warnings = joined.notes
        described = Described(fields, (), warnings)
        return described._replace(group_by=self._group_columns(described.columns) if images else ())

    def describe_as_far_as_possible(self, images: Sequence[ImageKey]) -> Described:
        """For finished results, whose tables must be written even if the design does not fit."""
        try:
            return self.describe(images)
        except MmnnError as error:
            simpler = Design(self.metadata) if self.group_by else Design()
            described = simpler.describe_as_far_as_possible(images)
            warnings = list(dict.fromkeys([str(error), *described.warnings]))
            return described._replace(warnings=warnings)

    def _group_columns(self, columns: Sequence[str]) -> tuple[str, ...]:
        if self.group_by is None:
            return (FOLDER,) if FOLDER in columns else ()
        by_folded_name = {column.casefold(): column for column in columns}
        chosen = []
        for text in self.group_by:
            # A comma parts two columns, unless it belongs to a column's name.
            for name in [text] if text.casefold() in by_folded_name else text.split(","):
                if name.strip().casefold() not in by_folded_name:
                    raise _no_such_column(name.strip(), columns)
                chosen.append(by_folded_name[name.strip().casefold()])
        return tuple(dict.fromkeys(chosen))


def group_label(fields: Mapping[str, str], group_by: Sequence[str]) -> str:
    return ", ".join(fields.get(name) or f"no {name}" for name in group_by)


def _join_keys(metadata: Metadata, images: Sequence[ImageKey]) -> list[dict[str, str]]:
    """A table that was started from counts.csv names the images by their titles."""
    rows = [row for sheet in metadata.sheets for row in sheet.rows.values()]
    # The table may have been typed on a system with the other kind of slash.
    cells = {cell.replace("\\", "/") for row in rows for cell in row}
    return [
        {
            **image.fields,
            "image": image.title if image.title.replace("\\", "/") in cells else image.name,
            "file": image.file,
        }
        for image in images
    ]


def _no_such_column(name: str, columns: Sequence[str]) -> MmnnError:
    remedy = "Columns come from the name pattern (--names) and the plate map (--metadata)."
    if columns:
        remedy = f"Choose from: {', '.join(columns)}."
    return MmnnError(f"There is no column {name!r} to group by. {remedy}")
