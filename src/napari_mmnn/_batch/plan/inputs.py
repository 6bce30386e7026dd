"""Which files a batch reads. Whatever it leaves out of a folder, it names."""

import glob
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from napari_mmnn._batch.store.records import HIDDEN, read_records
from napari_mmnn._batch.store.summary_files import is_summary_name
from napari_mmnn._errors import MmnnError
from napari_mmnn._io.images import READERS, image_stem, is_image_path, is_result

_RESULT = re.compile(r"(.+?)(_scene\d+)?_(labels|scores|probabilities|objects|(cp_)?masks?)")
# As MetaMorph and ImageXpress name the previews that they save beside each image.
_PREVIEW = re.compile(r".+_thumb(nail)?(_?\d+|_?[0-9a-f]{8}-[-0-9a-f]+)?", re.IGNORECASE)
_LITTER = {"thumbs.db", "desktop.ini", "__macosx"}
_MOST_NAMED = 8


def find_sources(
    inputs: Sequence[str], not_images: Collection[Path] = (), slices: bool = False
) -> tuple[list[Path], list[str]]:
    """The files, each once, and sentences on what was left out. A file that is named is taken.

    With `slices` they are folders, each of which holds one stack.
    """
    sources: dict[Path, Path] = {}
    left_out: dict[str, list[Path]] = defaultdict(list)
    for item in inputs:
        path = Path(item)
        if slices:
            found = _stacks(item, left_out)
        elif path.is_dir() and not is_image_path(path):
            found = _images_among(_listed(path), not_images, left_out)
        elif path.exists() or not glob.has_magic(item):
            found = [path]
        else:
            matches = sorted(glob.glob(item, recursive=True))  # noqa: PTH207 (it may be absolute)
            found = _images_among(_outside_stores(map(Path, matches)), not_images, left_out)
        if not found:
            problem = f"There is no image in {item}: check the folder or the pattern."
            raise MmnnError(" ".join([problem, *_sentences(left_out, sources)]))
        for source in found:
            sources.setdefault(source.resolve(), source)
    return list(sources.values()), _sentences(left_out, sources)


def _stacks(item: str, left_out: dict[str, list[Path]]) -> list[Path]:
    """The folder if it holds images, else the folders in it."""
    matches = [item] if Path(item).exists() else sorted(glob.glob(item, recursive=True))  # noqa: PTH207
    found = []
    for path in map(Path, matches):
        inside = _listed(path) if path.is_dir() and not is_image_path(path) else []
        inside = [one for one in inside if not one.name.startswith(".")]
        folders = [one for one in inside if one.is_dir() and not is_image_path(one)]
        folders = [one for one in folders if not (one / HIDDEN).exists()]
        if any(map(is_image_path, inside)):
            found.append(path)
            left_out["as folders beside the slices"] += folders
        elif folders:
            found += folders
        else:
            left_out["as no folders of slices"].append(path)
    return found


def _listed(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise MmnnError(f"Cannot list {folder} ({error.strerror}): ask for permission.") from None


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


def _images_among(
    paths: Sequence[Path], not_images: Collection[Path], left_out: dict[str, list[Path]]
) -> list[Path]:
    paths = [p for p in paths if not p.name.startswith(".") and p.name.lower() not in _LITTER]
    results = _results_among(paths)
    previews = {path for path in paths if _PREVIEW.fullmatch(image_stem(path))}
    if all(path in previews or path in results or not is_image_path(path) for path in paths):
        previews = set()
    found = []
    for path in paths:
        if path in previews:
            left_out["as previews"].append(path)
        elif path in results:
            left_out["as results or masks of other images"].append(path)
        elif path.resolve() in not_images:
            left_out["as regions or objects"].append(path)
        elif is_image_path(path):
            found.append(path)
        elif path.is_dir():
            if not (path / HIDDEN).exists():
                left_out["as folders (a pattern such as FOLDER/**/*.tif looks inside)"].append(path)
        elif not is_summary_name(path.name):
            left_out["as in no known image format"].append(path)
    return found


def _results_among(paths: Sequence[Path]) -> set[Path]:
    """By the folder's records, the file's own mark, or a name that goes with another file's."""
    results, stems = set(), {}
    for folder in {path.parent for path in paths}:
        results |= {folder / name for one in read_records(folder).values() for name in one.files}
        stems[folder] = {image_stem(path) for path in _listed(folder) if is_image_path(path)}
    for path in paths:
        if path in results or not is_image_path(path):
            continue
        named = _RESULT.fullmatch(image_stem(path))
        if named:
            whole = named[1] + (named[2] or "")
            kin = {named[1], whole, f"{whole}_labels", f"{whole}_objects"} - {named[0]}
            stem, _, suffix = named[1].rpartition("_")
            if f".{suffix.lower()}" in READERS:  # a_tif_labels, where stems clashed
                kin.add(stem)
        if (named and kin & stems[path.parent]) or is_result(path):
            results.add(path)
    return results


def _sentences(left_out: dict[str, list[Path]], sources: Collection[Path]) -> list[str]:
    reached = {folder for source in sources for folder in source.parents}
    sentences = []
    for why, paths in left_out.items():
        paths = [p for p in paths if p.resolve() not in sources and p.resolve() not in reached]
        # One of each kind comes first, so that no format goes unmentioned.
        kinds = {path.suffix.lower(): path for path in reversed(paths)}
        named = list(dict.fromkeys([*kinds.values(), *paths]))[: max(_MOST_NAMED, len(kinds))]
        more = f" and {len(paths) - len(named)} more" if len(paths) > len(named) else ""
        if paths:
            sentences.append(f"Left out {why}: {', '.join(map(str, sorted(named)))}{more}.")
    return sentences


class Companions:
    """One file for all images, or a folder with a file for each that is named after it."""

    def __init__(self, place: Path | None, what: str, suffixes: Collection[str] = ()) -> None:
        self._place, self._what = place, what
        self._by_stem: dict[str, list[Path]] | None = None
        if place and not place.exists():
            raise MmnnError(f"{place} does not exist: check the path of the {what}.")
        if place and place.is_dir() and not is_image_path(place):
            self._by_stem = defaultdict(list)
            for path in _listed(place):
                if is_image_path(path) or path.suffix.lower() in suffixes:
                    stem = image_stem(path) if is_image_path(path) else path.stem
                    self._by_stem[stem.casefold()].append(path)

    def of(self, names: Sequence[str], image: Path) -> Path | None:
        """`names` are those that the image goes by, the most exact first."""
        if self._by_stem is None:
            return self._place
        for name in names:
            found = [
                path
                for ending in _COMPANION_ENDINGS
                for path in self._by_stem.get(name.casefold() + ending, ())
                if path.resolve() != image.resolve()
            ]
            if len(found) > 1:
                raise MmnnError(f"Both {found[0]} and {found[1]} fit as {self._what}: keep one.")
            if found:
                return found[0]
        raise MmnnError(
            f"{self._place} has no {self._what} for it: add a file named {names[0]} or "
            f"{names[0]}_mask there."
        )

    def marked(self) -> set[Path]:
        """Those that are surely no images of the experiment, should they lie among them."""
        if self._by_stem is None:
            return {self._place.resolve()} if self._place else set()
        return {
            path.resolve()
            for stem, paths in self._by_stem.items()
            for path in paths
            if any(
                ending and stem.endswith(ending) and stem.removesuffix(ending) in self._by_stem
                for ending in _COMPANION_ENDINGS
            )
        }


# As Cellpose, StarDist, Fiji and people name them.
_COMPANION_ENDINGS = (
    *("", "_mask", "_masks", "_cp_masks", "_labels", "_objects"),
    *("_regions", "_roi", "_rois", "_roiset"),
)
