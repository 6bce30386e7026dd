"""Pairing each image with its file of regions, or of another tool's objects, by name."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.images import image_stem, is_image_path
from napari_mmnn._io.outlines.reading import OUTLINE_SUFFIXES

# What Cellpose, StarDist, Fiji and people add to the image's name.
_MASK_ENDINGS = ("_mask", "_masks", "_cp_masks", "_labels", "_objects")
_ENDINGS = (*_MASK_ENDINGS, "_regions", "_roi", "_rois", "_roiset")


class Companions:
    """One file for all images, or a folder with a file for each that is named after it.

    `what` says what the files hold, for messages. Where the images lie in folders such as
    `control` and `treated`, this folder may have the same folders in it.
    """

    def __init__(self, place: Path | None, what: str) -> None:
        if place and not place.exists():
            raise MmnnError(f"{place} does not exist: check the path of the {what}.")
        self._place = place
        self._what = what
        self._folder = place if place and place.is_dir() and not is_image_path(place) else None
        self._listings: dict[Path, dict[str, list[Path]]] = {}

    def of(self, names: Sequence[str], image: Path, subfolder: str = "") -> Path | None:
        """The file for `image`. `names` are those that it goes by, the most exact first."""
        if self._folder is None:
            return self._place
        folder = self._folder / subfolder if (self._folder / subfolder).is_dir() else self._folder
        by_stem = self._listing(folder)
        for name in names:
            fitting = [
                path
                for ending in ("", *_ENDINGS)
                for path in by_stem.get(folded(name) + ending, ())
                if path.resolve() != image.resolve()
            ]
            if len(fitting) > 1:
                raise MmnnError(
                    f"Both {fitting[0]} and {fitting[1]} fit as {self._what}: keep one of them."
                )
            if fitting:
                return fitting[0]
        raise MmnnError(
            f"{folder} has no {self._what} for it: add a file named {names[0]} or "
            f"{names[0]}_mask there."
        )

    def not_images(self) -> set[Path]:
        """The paths that are surely no images of the experiment, should they lie among them."""
        if self._place is None:
            return set()
        paths = {self._place.resolve()}
        by_stem = self._listing(self._folder) if self._folder else {}
        for stem, files in by_stem.items():
            origins = [stem.removesuffix(ending) for ending in _ENDINGS if stem.endswith(ending)]
            if any(origin in by_stem for origin in origins):
                paths |= {file.resolve() for file in files}
        return paths

    def _listing(self, folder: Path) -> dict[str, list[Path]]:
        """The masks and outline files of a folder, by their names without the suffix."""
        if folder not in self._listings:
            by_stem = defaultdict(list)
            for path in listed(folder):
                if stem := _stem(path):
                    by_stem[folded(stem)].append(path)
            self._listings[folder] = dict(by_stem)
        return self._listings[folder]


def names_of(image: Path) -> list[str]:
    """What other programs call an image: `a`, `a.ome` and `a.ome.tif` for the last."""
    return list(dict.fromkeys([image_stem(image), image.stem, image.name]))


def folded(name: str) -> str:
    """Windows and macOS do not tell names apart by case, nor macOS by how accents are coded."""
    return unicodedata.normalize("NFD", name).casefold()


def listed(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise MmnnError(f"Cannot list {folder} ({error.strerror}): ask for permission.") from None


def _stem(path: Path) -> str:
    """The name without its suffix; "" if it is neither a mask nor a file of outlines."""
    if is_image_path(path):
        return image_stem(path)
    suffixes = [suffix for suffix in OUTLINE_SUFFIXES if path.name.lower().endswith(suffix)]
    return path.name[: -len(max(suffixes, key=len))] if suffixes else ""
