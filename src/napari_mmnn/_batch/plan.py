"""Which files a batch reads, and where each result goes."""

import glob
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.images import image_stem, is_image_path, list_scenes

Format = Literal["tif", "png", "zarr"]
_SUFFIXES = {"tif": ".tif", "png": ".png", "zarr": ".ome.zarr"}
_RESULTS = ("_labels", "_scores", "_objects")


@dataclass(frozen=True)
class Job:
    """One scene of one file. `problem` says why it cannot run, if that is already known."""

    source: Path
    scene: int | None
    labels: Path
    problem: str = ""

    @property
    def title(self) -> str:
        return f"{self.source}" if self.scene is None else f"{self.source}, scene {self.scene}"

    def beside(self, what: str, suffix: str | None = None) -> Path:
        """The path of another result: scores or objects."""
        stem = image_stem(self.labels)
        own = self.labels.name.removeprefix(stem).replace(".png", ".tif")
        return self.labels.with_name(f"{stem.removesuffix('_labels')}_{what}{suffix or own}")


def plan(
    inputs: Sequence[str], out: Path, scene: int | None = None, form: Format | None = None
) -> list[Job]:
    """With no `scene`, every scene of a file gets a job."""
    sources = list(
        {path.resolve(): path for item in inputs for path in _expand(item, out)}.values()
    )
    found = [(path, *choice) for path in sources for choice in _scenes(path, scene)]
    if is_image_path(out) and len(found) == 1:
        path, index, problem = found[0]
        jobs = [Job(path, index, out, problem)]
    else:
        if out.is_file() or (is_image_path(out) and out.suffix.lower() != ".zarr"):
            raise MmnnError(
                f"There are {len(found)} image(s) or scene(s), and {out} is one file: give a "
                "folder, or one image (--scene chooses a scene)."
            )
        stems = _distinct_stems(sources)
        jobs = []
        for path, index, problem in found:
            stores = ".zarr" in (out.suffix.lower(), path.suffix.lower())
            suffix = _SUFFIXES[form or ("zarr" if stores else "tif")]
            name = stems[path] + ("" if index is None else f"_scene{index}")
            jobs.append(Job(path, index, out / f"{name}_labels{suffix}", problem))
    _check_targets(jobs, {path.resolve() for path in sources})
    return jobs


def _expand(item: str, out: Path) -> list[Path]:
    path = Path(item)
    if path.is_dir() and not is_image_path(path):
        found = [p for p in sorted(path.iterdir()) if _is_input(p, out)]
    elif path.exists() or not glob.has_magic(item):
        return [path]
    else:
        matches = sorted(glob.glob(item, recursive=True))  # noqa: PTH207 (it may be absolute)
        found = [p for p in map(Path, matches) if _is_input(p, out)]
    if not found:
        raise MmnnError(f"There is no image in {item}: check the folder or the pattern.")
    return found


def _is_input(path: Path, out: Path) -> bool:
    """Results that an earlier run left in the output folder are not."""
    ours = path.parent.resolve() == out.resolve() and image_stem(path).endswith(_RESULTS)
    return is_image_path(path) and not path.name.startswith(".") and not ours


def _scenes(path: Path, scene: int | None) -> list[tuple[int | None, str]]:
    try:
        count = len(list_scenes(path))
    except MmnnError as error:
        return [(None, str(error))]
    if scene is not None:
        return [(scene if count > 1 or scene else None, "")]
    return [(index, "") for index in range(count)] if count > 1 else [(None, "")]


def _distinct_stems(sources: Sequence[Path]) -> dict[Path, str]:
    """Stems that clash get their file's suffix, then the names of the folders above them."""
    stems = {path: image_stem(path) for path in sources}
    for depth in range(max(len(path.resolve().parts) for path in sources)):
        uses = Counter(stem.casefold() for stem in stems.values())  # as on Windows and macOS
        for path in [path for path, stem in stems.items() if uses[stem.casefold()] > 1]:
            folders = path.resolve().parts[1:-1][-depth:] if depth else ()
            stems[path] = "_".join([*folders, path.name.replace(".", "_")])
    seen: Counter[str] = Counter()
    for path, stem in stems.items():
        seen[stem.casefold()] += 1
        stems[path] = stem if seen[stem.casefold()] == 1 else f"{stem}_{seen[stem.casefold()]}"
    return stems


def _check_targets(jobs: Sequence[Job], sources: set[Path]) -> None:
    uses = Counter(str(job.labels).casefold() for job in jobs)
    for job in jobs:
        if sources & {
            path.resolve() for path in (job.labels, *map(job.beside, ("scores", "objects")))
        }:
            raise MmnnError(
                f"The result for {job.source} would replace an input: choose another -o."
            )
        if uses[str(job.labels).casefold()] > 1:
            raise MmnnError(
                f"Two inputs would both be written to {job.labels}: rename one of them."
            )
