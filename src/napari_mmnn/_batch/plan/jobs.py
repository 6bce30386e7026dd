"""One job for each image of a batch, and where its results go."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from napari_mmnn._atomic import any_length, spellable
from napari_mmnn._batch.options import Format, ImageWork, Options, Work
from napari_mmnn._batch.plan.inputs import Checkpoint, find_sources
from napari_mmnn._batch.plan.pairing import Companions, folded, names_of
from napari_mmnn._batch.store.design import FOLDER, ImageKey
from napari_mmnn._batch.store.records import Record, read_records
from napari_mmnn._errors import MmnnError
from napari_mmnn._experiment.file_sets import ImageFiles, group_files
from napari_mmnn._experiment.names import NamePattern
from napari_mmnn._experiment.proposals import names_warning
from napari_mmnn._io.images import image_stem, is_image_path, scenes
from napari_mmnn._io.readers.stored import Scene

_SUFFIXES: dict[Format, str] = {"tif": ".tif", "png": ".png", "zarr": ".ome.zarr"}


@dataclass(frozen=True)
class Job:
    """One image: a scene of a file.

    Attributes
    ----------
    labels
        Where its labels go. Its other results are named after them.
    problem
        Why it cannot run, if that is already known.
    files
        All files that hold its pixels.
    regions, instances
        Its files of regions, and of another tool's objects.
    typed
        `source` as the user typed it, where that has been made absolute.
    fields
        The columns that describe it, such as its well or its folder.
    names, along, alias
        For an image of several files: the pattern that joins them, the values of its fields
        channel, t and z, and the path that the image is called by. `source` is the first file.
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
    fields: dict[str, str] = field(default_factory=dict, hash=False)
    names: str | None = None
    along: dict[str, list[str]] = field(default_factory=dict, hash=False)
    alias: Path | None = None

    @property
    def title(self) -> str:
        """What the tables call the image."""
        path = spellable(str(self.alias or self.typed or self.source))
        return path if self.scene is None else f"{path}, scene {self.scene}"

    @property
    def short_name(self) -> str:
        """Without its folders and its suffix."""
        path = self.source if self.source.name else self.source.resolve()
        name = self.alias.name if self.alias else image_stem(path)
        return spellable(name if self.scene is None else f"{name}_scene{self.scene}")

    @property
    def key(self) -> ImageKey:
        return ImageKey(self.title, self.short_name, spellable(self.source.name), self.fields)

    @property
    def place(self) -> tuple[Path, int | None]:
        """The path and the scene to open.

        A well of a zarr plate is opened by its folder, so that not all wells have to be listed.
        """
        if self.scene is not None and len(self.files) == 1 and not self.names:
            well = self.files[0]
            if well != self.source.resolve() and well.is_dir():
                return well, None
        return self.source, self.scene

    @property
    def inputs(self) -> tuple[Path, ...]:
        """Every file that the result depends on."""
        return (*self.files, *filter(None, (self.regions, self.instances)))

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

    def beside(self, what: str, suffix: str | None = None) -> Path:
        """The path of another result, such as scores or objects."""
        stem = image_stem(self.labels)
        # A PNG holds neither scores nor large ids.
        suffix = suffix or self.labels.name.removeprefix(stem).replace(".png", ".tif")
        return self.labels.with_name(f"{stem.removesuffix('_labels')}_{what}{suffix}")


class Plan(NamedTuple):
    """`folder` is None where one image goes to one named file, which gets no summary."""

    jobs: list[Job]
    folder: Path | None
    notes: list[str]


def plan(inputs: Sequence[str], out: Path, options: Options, work: Work) -> Plan:
    regions = Companions(options.regions, "regions")
    instances = Companions(options.objects_from, "objects")
    jobs, notes = find_images(inputs, options, regions.not_images() | instances.not_images())

    out = _reachable(out)
    folder: Path | None = out
    if is_image_path(out) and len(jobs) == 1:
        folder = None
        jobs = [replace(jobs[0], labels=out)]
    elif out.is_file() or (is_image_path(out) and out.suffix.lower() != ".zarr"):
        raise MmnnError(
            f"There are {len(jobs)} image(s) or scene(s), and {out} is one file: give a "
            "folder, or one image (--scene chooses a scene)."
        )
    else:
        jobs = _with_result_names(jobs, out, options.format, read_records(out))

    jobs, work_notes = _with_work(jobs, work)
    jobs = [_with_companions(job, regions, instances) for job in jobs]
    _check_targets(jobs)
    _check_instances(jobs)
    return Plan(jobs, folder, notes + work_notes)


def find_images(
    inputs: Sequence[str],
    options: Options,
    not_images: Collection[Path] = (),
    checkpoint: Checkpoint = lambda: None,
) -> tuple[list[Job], list[str]]:
    """The images with their fields, and notes on the files that are left out or seem misread."""
    if options.names and options.slices:
        raise MmnnError("Give a name pattern or --slices, not both: {z} in a pattern joins slices.")
    sources = find_sources(inputs, not_images, options.slices, options.metadata, checkpoint)
    if not options.names:
        jobs = _scenes_once(sources.paths, options.scene, options.axes, checkpoint)
        jobs = [_with_folder(job, sources.folders.get(job.source, "")) for job in jobs]
        warning = names_warning([path for path in sources.paths if path.is_file()])
        return jobs, [*sources.notes, *filter(None, [warning])]

    grouping = group_files(sources.paths, options.names)
    images = {image.first.resolve(): image for image in grouping.images}
    # The axes of a joined image are not those of its files.
    axes = None if "joined" in options.settings() else options.axes
    jobs = []
    first_files = [image.first for image in grouping.images]
    for job in _scenes_once(first_files, options.scene, axes, checkpoint):
        image = images[job.source.resolve()]
        jobs.append(_with_name_fields(job, image, options.names, sources.folders))
    return jobs, sources.notes + grouping.notes


def _with_name_fields(job: Job, image: ImageFiles, names: str, folders: Mapping[Path, str]) -> Job:
    fields = {name: spellable(text) for name, text in image.fields.items()}
    job = replace(job, fields=job.fields | fields, problem=image.problem or job.problem)
    # Folders that the pattern takes in are described by its fields.
    levels = NamePattern(names).folder_levels
    folder_parts = folders.get(job.source, "").split("/")
    job = _with_folder(job, "/".join(folder_parts[: max(len(folder_parts) - levels, 0)]))
    if not image.along:
        return job
    return replace(
        job,
        files=tuple(dict.fromkeys([*job.files, *(file.resolve() for file in image.files)])),
        names=names,
        along={name: list(values) for name, values in image.along.items()},
        alias=job.source.parents[levels] / image.name,
    )


def _scenes_once(
    sources: Sequence[Path], chosen: int | None, axes: str | None, checkpoint: Checkpoint
) -> list[Job]:
    """A job for each scene. Each file of one acquisition leads to all of its scenes."""
    jobs: list[Job] = []
    given = {path.resolve(): path for path in sources}
    scenes_taken: set[Hashable] = set()
    files_covered: set[Path] = set()
    for resolved, path in given.items():
        checkpoint()
        if resolved in files_covered:
            continue
        try:
            file_scenes = scenes(path, axes)
        except MmnnError as error:
            jobs.append(Job(path, None, problem=str(error)))
            continue
        if chosen is not None and chosen >= len(file_scenes):
            problem = f"It has no scene {chosen}: choose one from 0 to {len(file_scenes) - 1}."
            jobs.append(Job(path, chosen, problem=problem))
        fields = _scene_fields(path, file_scenes)
        for index, scene in enumerate(file_scenes):
            files_covered.update(scene.files)
            if scene.key in scenes_taken or chosen not in (None, index):
                continue
            scenes_taken.add(scene.key)
            source = given.get(scene.files[0], path)
            number = index if len(file_scenes) > 1 else None
            jobs.append(Job(source, number, files=tuple(scene.files), fields=fields[index]))
    return jobs


def _scene_fields(path: Path, file_scenes: Sequence[Scene]) -> list[dict[str, str]]:
    """The well and the site of each scene; where there is no plate, the scene's name."""
    wells = {scene.fields.get("well") for scene in file_scenes} - {None}
    is_one_file = all(scene.files[0].is_relative_to(path.resolve()) for scene in file_scenes)
    # Without it, the wells A01 of two plates would count as one well.
    plate = {"plate": spellable(image_stem(path))} if len(wells) > 1 and is_one_file else {}
    if len(file_scenes) == 1:
        return [dict(file_scenes[0].fields)]
    return [plate | dict(scene.fields or {"scene": scene.name}) for scene in file_scenes]


def _with_folder(job: Job, folder: str) -> Job:
    return replace(job, fields={FOLDER: spellable(folder)} | job.fields) if folder else job


def _with_result_names(
    jobs: Sequence[Job], out: Path, form: Format | None, records: Mapping[str, Record]
) -> list[Job]:
    """An image keeps the name of its earlier result, even if others with its stem have come."""
    stems = _distinct_stems({job.source: job.alias for job in jobs})
    # A file on its own is another image than the one that it is the first part of.
    earlier: dict[tuple[Path, int | None, tuple[str, ...]], str] = {}
    for stem, record in records.items():
        for place in (Path(record.source), record.found_source(out)):
            earlier[place, record.scene, tuple(record.along)] = stem.removesuffix("_labels")
    kept_names = [
        earlier.pop((job.source.resolve(), job.scene, tuple(job.along)), None) for job in jobs
    ]
    taken = {folded(name) for name in kept_names if name}
    earlier_spelling = {folded(name): name for name in earlier.values()}

    named = []
    for job, name in zip(jobs, kept_names, strict=True):
        if name is None:
            plain_name = stems[job.source] + ("" if job.scene is None else f"_scene{job.scene}")
            name = plain_name
            number = 1
            while folded(name) in taken or earlier_spelling.get(folded(name), name) != name:
                number += 1
                name = f"{plain_name}_{number}"
            taken.add(folded(name))
        is_zarr = ".zarr" in (out.suffix.lower(), job.source.suffix.lower())
        suffix = _SUFFIXES[form or ("zarr" if is_zarr else "tif")]
        named.append(replace(job, labels=_reachable(out / f"{name}_labels{suffix}")))
    return named


def _reachable(path: Path) -> Path:
    """As it was typed, unless it is so long that Windows needs another form."""
    return path if any_length(path) in (path, path.absolute()) else any_length(path)


def _distinct_stems(aliases: Mapping[Path, Path | None]) -> dict[Path, str]:
    """Stems that clash get their file's suffix, then the names of the folders above them."""
    called = {source: alias or source for source, alias in aliases.items()}
    stems = {
        source: alias.name if alias else image_stem(source if source.name else source.resolve())
        for source, alias in aliases.items()
    }
    folders_above = {source: path.resolve().parts[1:-1] for source, path in called.items()}
    for depth in range(1 + max(map(len, folders_above.values()))):
        uses = Counter(map(folded, stems.values()))
        for path in [path for path, stem in stems.items() if uses[folded(stem)] > 1]:
            folders = folders_above[path][-depth:] if depth else ()
            stems[path] = "_".join([*folders, called[path].name.replace(".", "_")])
    return stems


def _with_work(jobs: Sequence[Job], work: Work) -> tuple[list[Job], list[str]]:
    """Give the user's work on an image to the job of that image, and say where that fails.

    The work follows the image's content: to a copy or a moved file of the same name, and never to
    another image that has taken its place.
    """
    jobs = list(jobs)
    by_path: dict[tuple[Path, int], int] = {}
    by_name: dict[tuple[str, int], list[int]] = {}
    for index, job in enumerate(jobs):
        for path in {job.source.resolve(), *job.files}:
            by_path[path, job.scene or 0] = index
            by_name.setdefault((path.name, job.scene or 0), []).append(index)

    notes = []
    for (path, scene), image_work in work.items():
        in_place = by_path.get((path.resolve(), scene or 0))
        namesakes = by_name.get((path.name, scene or 0), [])
        candidates = [in_place] if in_place is not None else []
        matches: Iterator[int] = iter(candidates)
        if fingerprint := image_work.fingerprint:
            matches = (
                index
                for index in dict.fromkeys([*candidates, *namesakes])
                if fingerprint.matches(_file_named(jobs[index], path.name), scene, image_work.axes)
            )
        match = next(matches, None)
        if match is not None and set(image_work.files) - {file.name for file in jobs[match].files}:
            if image_work.changes_numbers:
                notes.append(
                    f"The corrections and regions of {path} were not used, since they belong to "
                    "an image of several files. Give a name pattern that joins these."
                )
        elif match is not None:
            jobs[match] = replace(jobs[match], work=image_work)
        elif namesakes and image_work.changes_numbers:
            other = jobs[namesakes[0] if in_place is None else in_place].source
            notes.append(
                f"The corrections and regions of {path} were not used, since {other} is another "
                "file, or has changed."
            )
    return jobs, notes


def _file_named(job: Job, name: str) -> Path:
    return next((path for path in job.files if path.name == name), job.source)


def _with_companions(job: Job, regions: Companions, instances: Companions) -> Job:
    """Regions drawn in the dock come before those of a file."""
    names = [image_stem(job.labels).removesuffix("_labels"), *names_of(job.source)]
    if job.scene is not None or job.alias:
        names.insert(0, job.short_name)
    subfolder = job.fields.get(FOLDER, "")
    try:
        if job.work.regions is None:
            job = replace(job, regions=regions.of(names, job.source, subfolder))
        return replace(job, instances=instances.of(names, job.source, subfolder))
    except MmnnError as error:
        return replace(job, problem=job.problem or str(error))


def _check_targets(jobs: Sequence[Job]) -> None:
    inputs = {folded(str(path.resolve())) for job in jobs for path in (job.source, *job.inputs)}
    for job in jobs:
        for path in (job.labels, *map(job.beside, ("scores", "probabilities", "objects"))):
            if folded(str(path.resolve())) in inputs:
                raise MmnnError(
                    f"The result for {job.source} would replace an input: choose another -o."
                )


def _check_instances(jobs: Sequence[Job]) -> None:
    used = [job.instances for job in jobs if job.instances]
    if len(used) > len(set(used)):
        raise MmnnError(
            "Several images would get the objects of one file: give --objects-from a folder "
            "with a file for each."
        )
