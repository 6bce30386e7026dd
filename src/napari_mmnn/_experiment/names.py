"""Patterns such as `{well}_s{site}_{channel}.tif`, which split a file's name into fields."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import PurePath, PurePosixPath
from string import Formatter

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.formats import image_stem

# Files that differ only in these fields are one image. Each field is an axis of that image.
AXIS_FIELDS = {"channel": "C", "t": "T", "z": "Z"}
MOST_FIELDS = 12
EXAMPLE = "{well}_s{site}_{channel}.tif"
SEPARATORS = "_-. "

# A field may have a width, a type or both, as in Python's format strings: {z:03d}.
_FORMAT = re.compile(r"0?([1-9]\d?)?([dlws]?)")
_CHARACTERS = {"d": r"\d", "l": r"[^\W\d_]", "w": r"\w", "s": "[^/]", "": "[^/]"}
_USUAL_WELL = r"[A-Za-z]{1,2}[ _-]{0,3}\d{1,3}"

# A name can often be split in several ways: `{name}_{channel}` fits `ctrl_1_DAPI` with the channel
# `DAPI` or `1_DAPI`. So we first ask that these fields look as they usually do, and then ask less.
_FIELDS_OF_USUAL_FORM: tuple[set[str], ...] = (
    {"well", "channel", "z", "t"},
    {"well", "z", "t"},
    {"channel", "z", "t"},
    {"channel"},
    set(),
)


@dataclass(frozen=True)
class _Part:
    """Literal text, and the field that follows it. `field` is "" for one that is ignored."""

    literal: str
    field: str | None
    format: str


class NamePattern:
    """Each `{field}` stands for some text, and `*` for text that is ignored.

    Letter case does not matter, and the suffix may be left out. With `/`, the pattern also takes
    in the folders above the file.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self._parts = _split(unicodedata.normalize("NFC", text.strip().replace("\\", "/")))
        self.fields = list(dict.fromkeys(part.field for part in self._parts if part.field))
        if not self.fields:
            raise MmnnError(
                f"The name pattern {text!r} has no field. Put a name in braces for each part of "
                f"the file names that changes, such as {EXAMPLE}."
            )
        self.folder_levels = sum(part.literal.count("/") for part in self._parts)
        self._expressions = [self._expression(usual) for usual in _FIELDS_OF_USUAL_FORM]

    def fields_of(self, path: PurePath) -> dict[str, str] | None:
        """The text of each field, or None if the name does not fit."""
        match = self._match(path)
        if match is None:
            return None
        return {field: match[f"field{index}"] for index, field in enumerate(self.fields)}

    def image_name(self, path: PurePath) -> str:
        """The name of a file that fits, without its suffix, channel, slice and time point."""
        match = self._match(path)
        assert match is not None
        name = ""
        for part in self._parts:
            if part.field in AXIS_FIELDS:
                # The letters that announce the field go with it, as the _w of _w{channel}.
                name += re.sub(r"[_\-. ]*[A-Za-z]{0,7}$", "", part.literal, count=1)
            elif part.field:
                name += part.literal + match[f"field{self.fields.index(part.field)}"]
            else:
                name += part.literal
        suffix = path.name.removeprefix(image_stem(path))
        if suffix and name.lower().endswith(suffix.lower()):
            name = name[: -len(suffix)]
        return name.replace("/", "_").strip(SEPARATORS)

    def _match(self, path: PurePath) -> re.Match[str] | None:
        folders = path.parent.parts[-self.folder_levels :] if self.folder_levels else ()
        # The stem comes first, so that a last field does not take in the suffix.
        for name in (image_stem(path), path.name):
            # macOS stores an accent apart from its letter.
            text = unicodedata.normalize("NFC", str(PurePosixPath(*folders, name)))
            for expression in self._expressions:
                if match := expression.fullmatch(text):
                    return match
        return None

    def _expression(self, usual: set[str]) -> re.Pattern[str]:
        expression = ""
        seen = set()
        for part in self._parts:
            expression += re.escape(part.literal)
            if part.field == "":
                expression += "[^/]*?"
            elif part.field is not None:
                group = f"field{self.fields.index(part.field)}"
                if part.field in seen:
                    expression += f"(?P={group})"
                else:
                    expression += f"(?P<{group}>{_field_expression(part, part.field in usual)})"
                seen.add(part.field)
        return re.compile(expression, re.IGNORECASE)


def _field_expression(part: _Part, usual: bool) -> str:
    format_ = _FORMAT.fullmatch(part.format)
    assert format_ is not None
    width, kind = format_.groups()
    if width:
        return f"{_CHARACTERS[kind]}{{{width}}}"
    if kind == "d" or (usual and part.field in ("z", "t")):
        return r"\d+"
    if usual and not kind and part.field == "well":
        return _USUAL_WELL
    if usual and not kind and part.field == "channel":
        separators = [letter for letter in part.literal if letter in SEPARATORS]
        return f"[^/{re.escape(''.join(separators[-1:]))}]+?"
    return f"{_CHARACTERS[kind]}+?"


def _split(text: str) -> list[_Part]:
    try:
        pieces = list(Formatter().parse(text))
    except ValueError:
        raise MmnnError(
            f"The braces in the name pattern {text!r} do not pair up. Write it like {EXAMPLE}."
        ) from None
    parts = []
    for literal, field, format_, _ in pieces:
        *before_stars, literal = re.split(r"\*+", literal)
        parts += [_Part(before_star, "", "") for before_star in before_stars]
        if not _FORMAT.fullmatch(format_ or ""):
            raise MmnnError(
                f"The field {{{field}:{format_}}} of the name pattern is not understood. Write "
                f"{{{field}}} for any text, {{{field}:d}} for digits, or {{{field}:2}} for two "
                "characters."
            )
        if field is not None:
            field = field.strip()
            if field.lower() in (*AXIS_FIELDS, "well", "row", "column"):
                field = field.lower()
        parts.append(_Part(literal, field, format_ or ""))
    if sum(part.field is not None for part in parts) > MOST_FIELDS:
        raise MmnnError(f"The name pattern has more than {MOST_FIELDS} fields: use fewer.")
    return parts
