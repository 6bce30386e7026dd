"""Which files a batch reads. Whatever it leaves out of a folder, it names."""

import glob
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from napari_mmnn._batch.plan.pairing import folded, listed, names_of
from napari_mmnn._batch.store.records import HIDDEN, read_records
from napari_mmnn._batch.store.summary_files import is_summary_name
from napari_mmnn._errors import MmnnError
from napari_mmnn._io.images import image_stem, is_image_path, is_result

_RESULT = re.compile(r"(.+?)(_scene\d+)?_(labels|scores|probabilities|objects|(cp_)?masks?)")
# As MetaMorph and ImageXpress name the previews that they save beside each image.
_PREVIEW = re.compile(r".+_thumb(nail)?(_?\d+|_?[0-9a-f]{8}-[-0-9a-f]+)?", re.IGNORECASE)
_SYSTEM_FILES = {"thumbs.db", "desktop.ini", "__macosx"}
_MOST_NAMED = 8

Checkpoint = Callable[[], None]
"""Is called often during a long search, and may raise `Cancelled` to end it."""


class Sources(NamedTuple):
    """The files of a batch, and sentences on what was left out.

    `folders` has, for each file that was found below a folder of folders, its folder's path there.
    """

    paths: list[Path]
    folders: dict[Path, str]
    notes: list[str]


def find_sources(
    inputs: Sequence[str],
    not_images: Collection[Path] = (),
    slices: bool = False,
    plate_map: Path | None = None,
    checkpoint: Checkpoint = lambda: None,
) -> Sources:
    """The images in files, folders and patterns, each once. A file that is named is always taken.

    `not_images` are files and folders of regions or objects. With `slices`, the sources are
    folders, each of which holds one stack.
    """
    search = _Search(not_images, checkpoint)
    used = [plate_map.resolve()] if plate_map else []
    sources: dict[Path, Path] = {}
    for item in inputs:
        images = search.stacks(item) if slices else search.images(item)
        if not images:
            problem = f"There is no image in {item}: check the folder or the pattern."
            raise MmnnError(" ".join([problem, *search.sentences(sources)]))
        for image in images:
            sources.setdefault(image.resolve(), image)
    return Sources(list(sources.values()), search.folders, search.sentences([*sources, *used]))


class _Search:
    """Looks for images, and remembers what it leaves out and why."""

    def __init__(self, not_images: Collection[Path], checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self.folders: dict[Path, str] = {}
        self._not_images = not_images
        self._left_out: dict[str, list[Path]] = defaultdict(list)

    def images(self, item: str) -> list[Path]:
        path = Path(item)
        if _is_plain_folder(path):
            images = self._in_or_below(path, set())
            below = [image for image in images if image.parent != path]
            self.folders |= {image: image.parent.relative_to(path).as_posix() for image in below}
            return images
        if path.exists() or not glob.has_magic(item):
            return [path]
        images, folders = self._sorted_out(_outside_stores(_matches(item)))
        self._leave_out_folders(folders)
        return images

    def stacks(self, item: str) -> list[Path]:
        """A folder that holds images is a stack. So are the folders in one that holds none."""
        stacks = []
        for path in [Path(item)] if Path(item).exists() else _matches(item):
            inside = _visible(listed(path)) if _is_plain_folder(path) else []
            folders = [entry for entry in inside if _is_plain_folder(entry)]
            folders = [folder for folder in folders if not (folder / HIDDEN).exists()]
            if any(map(is_image_path, inside)):
                stacks.append(path)
                self._left_out["as folders beside the slices"] += folders
            elif folders:
                stacks += folders
            else:
                self._left_out["because they are not folders of slices"].append(path)
        return stacks

    def sentences(self, sources: Collection[Path]) -> list[str]:
        """`sources` are the full paths of the files that were taken after all."""
        used = {*sources, *(folder for source in sources for folder in source.parents)}
        sentences = []
        for why, candidates in self._left_out.items():
            paths = [path for path in candidates if path.resolve() not in used]
            if not paths:
                continue
            # One file of each suffix comes first, so that no format goes unmentioned.
            by_suffix = {path.suffix.lower(): path for path in reversed(paths)}
            named = list(dict.fromkeys([*by_suffix.values(), *paths]))
            named = named[: max(_MOST_NAMED, len(by_suffix))]
            more = f" and {len(paths) - len(named)} more" if len(paths) > len(named) else ""
            sentences.append(f"Left out {why}: {', '.join(map(str, sorted(named)))}{more}.")
        return sentences

    def _in_or_below(self, folder: Path, visited: set[Path]) -> list[Path]:
        """The images in a folder; if it has none, those of the folders in it, by the same rule."""
        self._checkpoint()
        visited.add(folder.resolve())  # a link may lead back to a folder above
        images, subfolders = self._sorted_out(listed(folder))
        if images:
            self._leave_out_folders(subfolders)
            return images
        for subfolder in subfolders:
            if subfolder.resolve() in self._not_images:
                self._left_out["as regions or objects"].append(subfolder)
            elif subfolder.resolve() not in visited and not _holds_only_results(subfolder):
                images += self._in_or_below(subfolder, visited)
        return images

    def _sorted_out(self, paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
        """The images among `paths`, and the plain folders."""
        paths = _visible(paths)
        results = _results_among(paths)
        previews = {path for path in paths if _PREVIEW.fullmatch(image_stem(path))}
        if all(path in previews or path in results or not is_image_path(path) for path in paths):
            previews = set()  # with nothing else there, they are what the user means
        images: list[Path] = []
        folders: list[Path] = []
        for path in paths:
            if _is_plain_folder(path):
                folders.append(path)
            elif path in previews:
                self._left_out["as previews"].append(path)
            elif path in results:
                self._left_out["as results or masks of other images"].append(path)
            elif path.resolve() in self._not_images:
                self._left_out["as regions or objects"].append(path)
            elif is_image_path(path):
                images.append(path)
            elif not is_summary_name(path.name):
                self._left_out["as in no known image format"].append(path)
        return images, folders

    def _leave_out_folders(self, folders: Iterable[Path]) -> None:
        why = "as folders (a pattern such as FOLDER/**/*.tif looks inside)"
        self._left_out[why] += [folder for folder in folders if not (folder / HIDDEN).exists()]


def _matches(pattern: str) -> list[Path]:
    """The paths that fit a pattern, in which square brackets may be part of ordinary names.

    Brackets are taken literally first, as in `plate [2024]/*.tif`. If nothing fits, those after
    the last folder that exists stand for a choice of characters, as in `plate [2024]/[ab].tif`.
    """
    path = Path(pattern)
    base = next((folder for folder in path.parents if folder.is_dir()), Path())
    rest = str(path.relative_to(base)) if path.is_relative_to(base) else pattern
    for reading in (rest.replace("[", "[[]"), rest):
        # Unlike Path.glob, this skips hidden folders, such as those of unfinished results.
        if matches := glob.glob(reading, root_dir=base, recursive=True):  # noqa: PTH207
            return [base / match for match in sorted(matches)]
    return []


def _is_plain_folder(path: Path) -> bool:
    return path.is_dir() and not is_image_path(path)


def _visible(paths: Iterable[Path]) -> list[Path]:
    return [
        path
        for path in paths
        if not path.name.startswith(".") and path.name.lower() not in _SYSTEM_FILES
    ]


def _holds_only_results(folder: Path) -> bool:
    """Whether a batch wrote to this folder, and it has no other images, nor folders."""
    if not (folder / HIDDEN).exists():
        return False
    entries = [path for path in _visible(listed(folder)) if path.is_dir() or is_image_path(path)]
    return set(entries) <= _results_among(entries)


def _outside_stores(paths: Iterable[Path]) -> list[Path]:
    """A pattern with ** also leads to the levels and chunks inside a zarr store."""
    kept: dict[Path, None] = {}
    stores: set[Path] = set()
    for path in paths:
        if stores.isdisjoint(path.parents):
            kept[path] = None
            if path.is_dir() and is_image_path(path):
                stores.add(path)
    return list(kept)


def _results_among(paths: Sequence[Path]) -> set[Path]:
    """Known by the folder's records, by the file's own mark, or by being named after an image."""
    results = set()
    image_names: dict[Path, set[str]] = {}
    for folder in {path.parent for path in paths}:
        for record in read_records(folder).values():
            results |= {folder / name for name in record.files}
        images = filter(is_image_path, listed(folder))
        image_names[folder] = {folded(name) for image in images for name in names_of(image)}
    for path in paths:
        if path in results or not is_image_path(path):
            continue
        if _possible_origins(path) & image_names[path.parent] or is_result(path):
            results.add(path)
    return results


def _possible_origins(path: Path) -> set[str]:
    """The names of the images that `path` would be a result or a mask of, going by its name."""
    match = _RESULT.fullmatch(image_stem(path))
    if not match:
        return set()
    with_scene = match[1] + (match[2] or "")
    origins = {match[1], with_scene, f"{with_scene}_labels", f"{with_scene}_objects"} - {match[0]}
    # Where two stems clashed, the results of a.tif are named a_tif_labels.
    stem, _, suffix = match[1].rpartition("_")
    if is_image_path(f"{stem}.{suffix}"):
        origins.add(stem)
    return set(map(folded, origins))
