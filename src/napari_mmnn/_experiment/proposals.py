"""Recognising the usual ways in which microscopes name one file for each channel or slice."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from napari_mmnn._errors import MmnnError
from napari_mmnn._experiment.file_sets import ImageFiles, group_files
from napari_mmnn._experiment.names import SEPARATORS
from napari_mmnn._io.formats import image_stem, is_image_path
from napari_mmnn._io.images import scenes

_START = r"(?<![A-Za-z0-9])"  # of a word
_AFTER_NO_LETTER = r"(?<![A-Za-z])"
_END = r"(?![A-Za-z0-9])"
_GUID = r"[0-9A-F]{8}(?:-[0-9A-F]{4}){3}-[0-9A-F]{12}"
_STAINS = (
    r"dapi|hoechst\d*|dna|[ecgyrb]{1,2}fp|mcherry|tdtomato|fitc|tritc|txred|texas ?red|cy[357]"
    r"|(?:alexa|af) ?\d{3}|phalloidin|actin|tubulin|brightfield|bf|dic|phase|trans|red|green|blue"
    r"|405|488|555|561|568|594|640|647"
)

# What a part of a name means: the fields that it gives, an expression that finds it, and the
# pattern that replaces it. The first entry that fits gives a field. Letter case does not matter.
_KNOWN_PARTS = (
    # Opera and Operetta: r01c01f01p01-ch1sk1fk1fl1
    ("well site z", r"^r\d\dc\d\df\d+p\d+", "r{row}c{column}f{site}p{z}"),
    ("well site", r"^r\d\dc\d\df\d+", "r{row}c{column}f{site}"),
    # Yokogawa: plate_A01_T0001F001L01A01Z01C01
    ("t site z channel", r"T\d{4}F\d{3}L\d\dA\d\dZ\d+C\d\d$", "T{t}F{site}L*A*Z{z}C{channel}"),
    # IN Cell: A - 01(fld 1 wv DAPI - DAPI)
    ("well site channel", r"^[A-P] - \d+\(fld \d+ wv .+\)$", "{well}(fld {site} wv {channel})"),
    # Cellomics and EVOS: plate_A01f00d0
    ("well site channel", _START + r"[A-P]\d\df\d+d\d$", "{well}f{site}d{channel}"),
    # ImageXpress puts a random identifier after the channel.
    ("channel", rf"(?<=_)w\d{_GUID}$", "{channel:2}*"),
    ("channel", _START + r"(?:channel|chan|ch)[ _-]?\d+", "{channel}"),
    ("channel", r"(?<=\d)(ch)\d+", r"\1{channel}"),
    ("channel", r"(?<=_)w\d(?!\d)[^_]*", "{channel}"),  # MetaMorph: _w1 or _w1DAPI
    ("channel", rf"{_START}(?:{_STAINS}){_END}(?!.*{_START}(?:{_STAINS}){_END})", "{channel}"),
    ("channel", r"^C\d(?=-)", "{channel}"),  # Fiji's Split Channels
    ("channel", _START + r"(?:d[0-5]|(?-i:c)\d{1,3}|C\d)$", "{channel}"),
    ("channel", r"(?<=\d)([cd])\d{1,2}$", r"\1{channel}"),
    ("z", _AFTER_NO_LETTER + r"(z|slice[ _-]?)\d+", r"\1{z}"),
    ("t", _AFTER_NO_LETTER + r"(t|sk|time[ _-]?|frame[ _-]?)\d+", r"\1{t}"),
    ("well", _START + r"(?-i:[A-P])-?\d{1,2}" + _END, "{well}"),
    ("site", _START + r"(s|f|site|field|fld|pos|xy)\d+" + _END, r"\1{site}"),
)


@dataclass(frozen=True)
class _Name:
    """A file name as its known parts, and the text before, between and after them."""

    parts: tuple[str, ...]
    between: tuple[str, ...]
    suffix: str

    @property
    def form(self) -> tuple[object, ...]:
        return self.parts, tuple(bool(text.strip(SEPARATORS)) for text in self.between), self.suffix


def propose_names(paths: Sequence[Path]) -> str | None:
    """A pattern that joins some of these files into images, if their names are of a usual kind."""
    names = {path: _recognised(path) for path in paths if is_image_path(path)}
    forms = Counter(name.form for name in names.values() if name.parts)
    for form, count in forms.most_common(3):
        # A few files that happen to look so, among many that do not, are no reason to ask.
        if 3 * count < len(names):
            break
        alike = [path for path, name in names.items() if name.form == form]
        pattern = _pattern([names[path] for path in alike])
        with suppress(MmnnError):
            images = group_files(alike, pattern).images
            joined = [image for image in images if len(image.files) > 1 and not image.problem]
            if joined and not _joins_itself(joined[0]):
                return pattern
    return None


def propose_names_beside(path: Path) -> str | None:
    """A pattern that joins this file with others in its folder, if there is a usual one."""
    form = _recognised(path).form
    try:
        beside = [other for other in path.parent.iterdir() if _recognised(other).form == form]
    except OSError:
        return None
    pattern = propose_names(beside)
    with suppress(MmnnError):
        if pattern and len(group_files([path], pattern).images[0].files) > 1:
            return pattern
    return None


def names_warning(paths: Sequence[Path]) -> str:
    """Says which option to use if the files seem to be parts of images. Otherwise empty."""
    pattern = propose_names_beside(paths[0]) if len(paths) == 1 else propose_names(paths)
    if pattern is None:
        return ""
    existing = [path for path in paths if path.exists()]
    image = max(group_files(existing, pattern).images, key=lambda image: len(image.files))
    words = {"channel": "channels", "t": "time points", "z": "slices"}
    kinds = " and ".join(words[field] for field, values in image.along.items() if len(values) > 1)
    return (
        f"Files such as {image.files[0].name} and {image.files[1].name} seem to be {kinds} of one "
        "image, but each file is taken as an image of its own. "
        f'To join them, use --names "{pattern}"'
    )


def _recognised(path: Path) -> _Name:
    stem = image_stem(path)
    parts: dict[tuple[int, int], str] = {}
    fields_seen: set[str] = set()
    for fields, expression, pattern in _KNOWN_PARTS:
        if not fields_seen.isdisjoint(fields.split()):
            continue
        for match in reversed(list(re.finditer(expression, stem, re.IGNORECASE))):
            if all(match.end() <= start or end <= match.start() for start, end in parts):
                parts[match.span()] = match.expand(pattern)
                fields_seen.update(fields.split())
                break
    spans = sorted(parts)
    edges = [0, *(edge for span in spans for edge in span), len(stem)]
    between = [stem[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True)]
    return _Name(tuple(parts[span] for span in spans), tuple(between), path.name[len(stem) :])


def _pattern(names: Sequence[_Name]) -> str:
    """For names of one form. Text between the known parts becomes a field where it varies."""
    parts = (*names[0].parts, names[0].suffix)
    pattern = ""
    fields_made = 0
    for index, part in enumerate(parts):
        texts = sorted({name.between[index] for name in names})
        # The first free text is a field even if it is constant here, so that the pattern also fits
        # the experiment's other folders.
        is_first_text = not fields_made and bool(texts[0].strip(SEPARATORS))
        is_set_apart = index == 0 or texts[0].startswith(tuple(SEPARATORS))
        if len(texts) > 1 or (is_first_text and is_set_apart):
            fields_made += 1
            pattern += _as_field(texts, fields_made, "{well}" in part and index == 0)
        else:
            pattern += texts[0].replace("{", "{{").replace("}", "}}")
        pattern += part
    return pattern


def _as_field(texts: list[str], number: int, is_plate: bool) -> str:
    """A field for these texts, with the separators that all of them have at their ends."""
    before = min((text[: len(text) - len(text.lstrip(SEPARATORS))] for text in texts), key=len)
    after = min((text[len(text.rstrip(SEPARATORS)) :] for text in texts), key=len)
    if is_plate:
        field = "plate"
    elif all(text.strip(SEPARATORS).isdecimal() for text in texts):
        field = "number"
    else:
        field = "name"
    return f"{before}{{{field}{number if number > 1 else ''}}}{after}"


def _joins_itself(image: ImageFiles) -> bool:
    """The metadata of an OME-TIFF can name the other files, and then no pattern is needed."""
    return len(scenes(image.first)[0].files) > 1
