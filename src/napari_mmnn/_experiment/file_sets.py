"""Which files make up each image, when there is one file for each channel, slice or time point."""

import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from napari_mmnn._errors import MmnnError
from napari_mmnn._experiment.names import AXIS_FIELDS, NamePattern
from napari_mmnn._io.formats import image_stem, is_image_path
from napari_mmnn._io.wells import position_of, well_name

MOST_NAMED = 50
_AXIS_WORDS = {"channel": "channel", "t": "time point", "z": "slice"}
# Results, masks and previews often lie beside the images, and would pass for further channels.
_NOT_ACQUIRED = re.compile(
    r"_(labels|scores|probabilities|masks?)$|_(thumb)(nail)?[-_0-9a-f]*$", re.IGNORECASE
)


@dataclass(frozen=True)
class ImageFiles:
    """The files of one image.

    `along` has the values of the fields channel, t and z, for those that the pattern has.
    `files` runs through them in that order, the last one fastest. `fields` are all other fields.
    `problem` says why the image cannot be read, and `notes` are warnings.
    """

    name: str
    files: tuple[Path, ...]
    fields: Mapping[str, str]
    along: Mapping[str, tuple[str, ...]]
    problem: str = ""
    notes: tuple[str, ...] = ()

    @property
    def first(self) -> Path:
        """The file that stands for the image in projects and records."""
        return self.files[0]


@dataclass(frozen=True)
class Grouping:
    """`unmatched` are the files whose names do not fit the pattern. `notes` name them."""

    images: list[ImageFiles]
    unmatched: list[Path]
    notes: list[str]


def group_files(paths: Sequence[Path], names: str) -> Grouping:
    """The images that these files belong to. Their other files are looked for beside them."""
    pattern = NamePattern(names)
    by_root: dict[Path, dict[Path, ImageFiles]] = {}
    images: dict[Path, ImageFiles] = {}
    unmatched = []
    for path in paths:
        if not path.exists():
            raise MmnnError(f"{path} does not exist: check the path.")
        if len(path.parents) <= pattern.folder_levels:
            path = path.absolute()
        root = path.parents[min(pattern.folder_levels, len(path.parents) - 1)]
        if root not in by_root:
            by_root[root] = _images_by_file(root, names, _listing(root, pattern.folder_levels))
        if image := by_root[root].get(path):
            images[image.first] = image
        else:
            unmatched.append(path)
    if unmatched and not images:
        raise MmnnError(
            f"The name pattern {names!r} does not fit {unmatched[0].name!r}"
            f"{' or any other file' if len(unmatched) > 1 else ''}. Copy a file's name, and "
            "replace each part that changes by a field in braces."
        )
    notes = []
    if unmatched:
        left_out = listed([str(path) for path in unmatched])
        notes.append(f"Left out, because their names do not fit the pattern: {left_out}.")
    return Grouping(list(images.values()), unmatched, notes)


def listed(items: Sequence[str]) -> str:
    more = f" and {len(items) - MOST_NAMED} more" if len(items) > MOST_NAMED else ""
    return ", ".join(items[:MOST_NAMED]) + more


def natural_order(text: str) -> tuple[str, str]:
    """A sort key with which 10 comes after 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text.casefold()), text


def _listing(root: Path, folder_levels: int) -> tuple[str, ...]:
    """The paths, relative to `root`, of all that lies so many folders below it."""
    try:
        entries = [name for name in os.listdir(root) if not name.startswith(".")]  # noqa: PTH208
    except OSError as error:
        raise MmnnError(f"Cannot list the folder {root} ({error.strerror}).") from None
    if not folder_levels:
        return tuple(entries)
    return tuple(
        f"{folder}/{below}"
        for folder in entries
        if (root / folder).is_dir()
        for below in _listing(root / folder, folder_levels - 1)
    )


@lru_cache(maxsize=8)
def _images_by_file(root: Path, names: str, listing: tuple[str, ...]) -> dict[Path, ImageFiles]:
    """Cached, because a batch asks again for each image of a plate."""
    pattern = NamePattern(names)
    groups: dict[tuple[str, ...], dict[Path, dict[str, str]]] = defaultdict(dict)
    for entry in sorted(listing, key=natural_order):
        path = root / entry
        fields = pattern.fields_of(path)
        if fields is None or not is_image_path(path) or _is_not_acquired(path, names):
            continue
        if AXIS_FIELDS.keys().isdisjoint(fields):
            groups[(entry,)][path] = fields
        else:
            key = tuple(text for field, text in fields.items() if field not in AXIS_FIELDS)
            groups[key][path] = fields
    images = _compared([_image_of(files, pattern) for files in groups.values()])
    return {path: image for image in images for path in image.files}


def _is_not_acquired(path: Path, names: str) -> bool:
    ending = _NOT_ACQUIRED.search(image_stem(path))
    return ending is not None and (ending[1] or ending[2]).lower() not in names.lower()


def _image_of(files: Mapping[Path, Mapping[str, str]], pattern: NamePattern) -> ImageFiles:
    axis_fields = [field for field in AXIS_FIELDS if field in pattern.fields]
    along = {
        field: tuple(sorted({fields[field] for fields in files.values()}, key=natural_order))
        for field in axis_fields
    }
    by_place: dict[tuple[str, ...], list[Path]] = defaultdict(list)
    for path, fields in files.items():
        by_place[tuple(fields[field] for field in axis_fields)].append(path)
    places = sorted(by_place, key=lambda place: [natural_order(text) for text in place])
    ordered = tuple(path for place in places for path in by_place[place])

    first = ordered[0]
    name = pattern.image_name(first) if axis_fields else image_stem(first)
    name = name or first.absolute().parents[pattern.folder_levels].name or "image"
    columns = {field: text for field, text in files[first].items() if field not in AXIS_FIELDS}
    position = position_of(columns.get("row", ""), columns.get("column", ""))
    if position:
        columns.setdefault("well", well_name(*position))
    problem = _problem(name, along, by_place)
    return ImageFiles(name, ordered, columns, along, problem, tuple(_gap_notes(name, along)))


def _problem(
    name: str, along: Mapping[str, Sequence[str]], by_place: Mapping[tuple[str, ...], list[Path]]
) -> str:
    """Each combination of channel, time point and slice needs exactly one file."""
    for paths in by_place.values():
        if len(paths) > 1:
            return (
                f"{paths[0].name} and {paths[1].name} are the same part of the image {name}. "
                "Add a field for the text in which they differ to the name pattern, or remove one."
            )
    for place in itertools.product(*along.values()):
        if place not in by_place:
            words = [f"{_AXIS_WORDS[field]} {place[index]}" for index, field in enumerate(along)]
            return (
                f"The image {name} is missing the file for {', '.join(words)}. "
                "Put that file beside the others, or check the name pattern."
            )
    return ""


def _gap_notes(name: str, along: Mapping[str, Sequence[str]]) -> list[str]:
    notes = []
    for field in ("t", "z"):
        values = along.get(field, ())
        if not all(value.isdecimal() for value in values):
            continue
        steps = {pair: int(pair[1]) - int(pair[0]) for pair in itertools.pairwise(values)}
        if len(set(steps.values())) > 1:
            before, after = max(steps, key=steps.__getitem__)
            notes.append(
                f"In the image {name}, the {_AXIS_WORDS[field]} numbers jump from {before} to "
                f"{after}: check that no file is missing."
            )
    return notes


def _compared(images: list[ImageFiles]) -> list[ImageFiles]:
    """Adds what an image lacks, compared with the others in its folder."""
    if not images:
        return images
    for field in images[0].along:
        counts = Counter(image.along[field] for image in images)
        usual = max(counts, key=lambda values: (counts[values], len(values)))
        everywhere = sorted({value for values in counts for value in values}, key=natural_order)
        # Stacks may differ in depth by design, so only the usual slices are expected.
        expected = everywhere if field == "channel" else usual
        images = [_with_missing(image, field, expected, usual) for image in images]
    return images


def _with_missing(
    image: ImageFiles, field: str, expected: Sequence[str], usual: Sequence[str]
) -> ImageFiles:
    present = set(image.along[field])
    missing = [value for value in expected if value not in present]
    if not missing:
        return image
    sentence = (
        f"The image {image.name} is missing the {_AXIS_WORDS[field]} {listed(missing)}, which "
        "other images in its folder have."
    )
    if field == "channel" and present < set(usual):
        remedy = "Put its file beside the others, or check the name pattern."
        return replace(image, problem=image.problem or f"{sentence} {remedy}")
    return replace(image, notes=(*image.notes, sentence))
