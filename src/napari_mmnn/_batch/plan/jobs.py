"""One job for each scene of each input, and where its results go."""

import unicodedata
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from napari_mmnn._atomic import any_length, spellable
from napari_mmnn._batch.options import Format, ImageWork, Options, Work
from napari_mmnn._batch.plan.inputs import Companions, find_sources
from napari_mmnn._batch.store.records import Record, read_records
from napari_mmnn._errors import MmnnError
from napari_mmnn._io.images import image_stem, is_image_path, scenes
from napari_mmnn._io.outlines.reading import OUTLINE_SUFFIXES

_SUFFIXES: dict[Format, str] = {"tif": ".tif", "png": ".png", "zarr": ".ome.zarr"}


@dataclass(frozen=True)
class Job:
    """One scene of one file. `problem` says why it cannot run, if that is already known.

    `files` hold its pixels. `regions` and `instances` are the files of the options of that kind.
    """

    source: Path
    scene: int | None
    labels: Path = Path()
    problem: str = ""
    files: tuple[Path, ...] = ()
    regions: Path | None = None
    instances: Path | None = None
    work: ImageWork = field(default_factory=ImageWork)
    typed: Path | None = None

    @property
    def title(self) -> str:
        return spellable(f"{self.typed or self.source}") + (
            "" if self.scene is None else f", scene {self.scene}"
        )

    @property
    def place(self) -> tuple[Path, int | None]:
        """A well of a zarr plate is opened by its own folder, which spares listing all wells."""
        own = self.files[0] if len(self.files) == 1 else None
        if self.scene is not None and own and own != self.source.resolve() and own.is_dir():
            return own, None
        return self.source, self.scene

    def portable(self) -> "Job":
        """For a process that has another working folder."""
        return replace(
            self,
            typed=self.source,
            source=self.source.absolute(),
            labels=self.labels.absolute(),
            regions=self.regions and self.regions.absolute(),
            instances=self.instances and self.instances.absolute(),
        )

    @property
    def inputs(self) -> tuple[Path, ...]:
        return (*self.files, *(path for path in (self.regions, self.instances) if path))

    def beside(self, what: str, suffix: str | None = None) -> Path:
        """The path of another result, such as scores or objects."""
        stem = image_stem(self.labels)
        own = self.labels.name.removeprefix(stem).replace(".png", ".tif")
        return self.labels.with_name(f"{stem.removesuffix('_labels')}_{what}{suffix or own}")


class Plan(NamedTuple):
    """`folder` is None where one image goes to one named file, which gets no summary."""

    jobs: list[Job]
    folder: Path | None
    records: dict[str, Record]
    notes: list[str]


def plan(inputs: Sequence[str], out: Path, options: Options, work: Work) -> Plan:
    regions = Companions(options.regions, "regions", OUTLINE_SUFFIXES)
    instances = Companions(options.objects_from, "objects", OUTLINE_SUFFIXES)
    sources, notes = find_sources(inputs, regions.marked() | instances.marked(), options.slices)
    jobs, out = _scenes_once(sources, options.scene), _reachable(out)
    if is_image_path(out) and len(jobs) == 1:
        jobs, folder, records = [replace(jobs[0], labels=out)], None, {}
    elif out.is_file() or (is_image_path(out) and out.suffix.lower() != ".zarr"):
        raise MmnnError(
            f"There are {len(jobs)} image(s) or scene(s), and {out} is one file: give a "
            "folder, or one image (--scene chooses a scene)."
        )
    else:
        folder, records = out, read_records(out)
        jobs = _named(jobs, out, options.format, records)
    by_image = {(path.resolve(), scene or 0): own for (path, scene), own in work.items()}
    jobs = [_completed(job, regions, instances, by_image) for job in jobs]
    notes += _unused_work(jobs, by_image)
    _check_targets(jobs)
    used = [job.instances for job in jobs if job.instances]
    if len(used) > len(set(used)):
        raise MmnnError(
            "Several images would get the objects of one file: give --objects-from a folder "
            "with a file for each."
        )
    return Plan(jobs, folder, records, notes)


def _scenes_once(sources: Sequence[Path], chosen: int | None) -> list[Job]:
    """The files of one acquisition each lead to all of its scenes."""
    jobs: list[Job] = []
    given = {path.resolve(): path for path in sources}
    keys: set[Hashable] = set()
    covered: set[Path] = set()
    for resolved, path in given.items():
        if resolved in covered:
            continue
        try:
            found = scenes(path)
        except MmnnError as error:
            jobs.append(Job(path, None, problem=str(error)))
            continue
        if chosen is not None and chosen >= len(found):
            jobs.append(Job(path, chosen, files=(resolved,)))  # reading it lists those it has
        for index, scene in enumerate(found):
            covered.update(scene.files)
            if scene.key not in keys and chosen in (None, index):
                keys.add(scene.key)
                own = given.get(scene.files[0], path)
                jobs.append(Job(own, index if len(found) > 1 else None, files=tuple(scene.files)))
    return jobs


def _named(
    jobs: Sequence[Job], out: Path, form: Format | None, records: Mapping[str, Record]
) -> list[Job]:
    """An image keeps the name of its earlier result, though others with its stem have come."""
    stems = _distinct_stems(list(dict.fromkeys(job.source for job in jobs)))
    earlier = {
        (record.found_source(out), record.scene): stem.removesuffix("_labels")
        for stem, record in records.items()
    }
    kept = {job: earlier.get((job.source.resolve(), job.scene)) for job in jobs}
    taken = {_folded(name) for name in kept.values() if name}
    spelling = {_folded(name): name for name in earlier.values()}
    named = []
    for job in jobs:
        name = kept[job]
        if name is None:
            name = first = stems[job.source] + ("" if job.scene is None else f"_scene{job.scene}")
            number = 1
            while _folded(name) in taken or spelling.get(_folded(name), name) != name:
                number += 1
                name = f"{first}_{number}"
            taken.add(_folded(name))
        stores = ".zarr" in (out.suffix.lower(), job.source.suffix.lower())
        suffix = _SUFFIXES[form or ("zarr" if stores else "tif")]
        named.append(replace(job, labels=_reachable(out / f"{name}_labels{suffix}")))
    return named


def _reachable(path: Path) -> Path:
    """As it was typed, unless it is so long that Windows needs another form."""
    return path if any_length(path) in (path, path.absolute()) else any_length(path)


def _folded(name: str) -> str:
    """Windows and macOS do not tell names apart by case, nor macOS by how accents are coded."""
    return unicodedata.normalize("NFD", name).casefold()


def _distinct_stems(sources: Sequence[Path]) -> dict[Path, str]:
    """Stems that clash get their file's suffix, then the names of the folders above them."""
    stems = {path: image_stem(path.resolve() if not path.name else path) for path in sources}
    above = {path: path.resolve().parts[1:-1] for path in sources}
    for depth in range(1 + max(map(len, above.values()))):
        uses = Counter(map(_folded, stems.values()))
        for path in [path for path, stem in stems.items() if uses[_folded(stem)] > 1]:
            folders = above[path][-depth:] if depth else ()
            stems[path] = "_".join([*folders, path.name.replace(".", "_")])
    return stems


def _completed(
    job: Job, regions: Companions, instances: Companions, work: Mapping[tuple[Path, int], ImageWork]
) -> Job:
    places = [(path, job.scene or 0) for path in (job.source.resolve(), *job.files)]
    job = replace(job, work=next((work[place] for place in places if place in work), job.work))
    stem = image_stem(job.source)
    names = [image_stem(job.labels).removesuffix("_labels"), stem, job.source.name]
    if job.scene is not None:
        names.insert(0, f"{stem}_scene{job.scene}")
    try:
        return replace(
            job,
            regions=regions.of(names, job.source) if job.work.regions is None else None,
            instances=instances.of(names, job.source),
        )
    except MmnnError as error:
        return replace(job, problem=job.problem or str(error))


def _unused_work(jobs: Sequence[Job], work: Mapping[tuple[Path, int], ImageWork]) -> list[str]:
    """Work goes by an image's path, so it does not follow a copy of the folder."""
    used, inputs = {job.work for job in jobs}, {job.source.resolve() for job in jobs}
    namesakes = {job.source.name: job.source for job in jobs}
    return [
        f"The corrections and regions of {path} were not used, since {namesakes[path.name]} is "
        "another file."
        for (path, _), own in work.items()
        if (own.corrections or own.regions is not None)
        and own not in used
        and path not in inputs
        and path.name in namesakes
    ]


def _check_targets(jobs: Sequence[Job]) -> None:
    inputs = {_folded(str(path.resolve())) for job in jobs for path in (job.source, *job.inputs)}
    for job in jobs:
        for path in (job.labels, *map(job.beside, ("scores", "probabilities", "objects"))):
            if _folded(str(path.resolve())) in inputs:
                raise MmnnError(
                    f"The result for {job.source} would replace an input: choose another -o."
                )
