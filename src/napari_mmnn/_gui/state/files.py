"""Opening and saving: images, models, projects, and the copy that survives a crash."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path

from psygnal import Signal

from napari_mmnn._api.model import load
from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.arrival import Arrival, image_arrival
from napari_mmnn._gui.state.jobs import Post, Worker
from napari_mmnn._gui.state.layer_choices import LayerChoices
from napari_mmnn._gui.state.status import Status
from napari_mmnn._gui.state.training import Training
from napari_mmnn._project import recovery
from napari_mmnn._project.command import command_line
from napari_mmnn._project.file import is_project_path, load_project, save_project
from napari_mmnn._project.project import Project


class Files(Worker):
    arrived = Signal(object)  # an Arrival, whose layers are to be added
    imported = Signal(object, object)  # an AnnotatedImage, and the roles to give layers of it
    cleared = Signal()  # the plugin's annotation layers are to go

    def __init__(
        self,
        layers: LayerChoices,
        annotations: Annotations,
        training: Training,
        status: Status,
        post: Post,
    ) -> None:
        super().__init__(post, "Keeping a copy")
        self._layers = layers
        self._annotations = annotations
        self._training = training
        self._status = status
        self.project_path: Path | None = None
        self._abandoned = recovery.abandoned()
        self._backup = recovery.new_path()
        self._recovered: Path | None = None
        self._saved: Hashable = None
        self._backed_up: Hashable = None

    @property
    def unsaved(self) -> bool:
        return _content(self._annotations.to_save()) not in (self._saved, None)

    def snapshot(self) -> Project:
        training = self._training
        current = not training.out_of_date
        return replace(
            self._annotations.to_save(),
            model=training.model,
            current=current,
            origin=training.origin,
        )

    def open(self, path: Path) -> None:
        """A project or a model."""
        if is_project_path(path):
            self.arrived.emit(Arrival(load_project(path), path))
        else:
            self._training.open_model(load(path))

    def open_image(
        self,
        path: Path,
        scene: int | None = None,
        axes: str | None = None,
        names: str | None = None,
    ) -> None:
        """One that is open already is shown, with its marks."""
        for id_, known in self._annotations.images.items():
            if any(
                Path(x.path) == path.resolve()
                and (x.scene or 0) == (scene or 0)
                and names in (None, x.names)
                for x in known.sources
            ):
                self._layers.choose_image(self._layers.groups[id_].channels[0])
                return
        self.arrived.emit(image_arrival(path, scene, axes, names))

    def take_in(
        self, arrival: Arrival, ids: Mapping[int, str], lost: Mapping[int, frozenset[str]]
    ) -> None:
        """Its layers are there: `ids` and `lost` have them by the number of each image."""
        project = arrival.project
        annotations = self._annotations
        notes = list(arrival.notes)
        if not arrival.only_images:
            alone = not any(
                x.marked for k, x in annotations.in_project().items() if k not in ids.values()
            )
            missing = {held: project.images[k] for k, held in lost.items()}
            annotations.open(project, {id_: project.images[k] for k, id_ in ids.items()}, missing)
            self._training.resume(
                project.model, project.current, "opened" if lost else project.origin
            )
            if arrival.path:
                self.project_path = arrival.path.resolve()
                self._saved = _content(annotations.to_save()) if alone else None
            for image in missing.values():
                where = f" ({image.sources[0].path})" if image.sources else ""
                notes.append(
                    f"The image {image.name!r}{where} is missing or has changed. Its "
                    "annotations are kept: put the file beside the project and reopen it, or open "
                    "the image and choose them under 'Use my own layers'."
                )
        self._status.notify(" ".join(notes[:2]), error=bool(notes))

    def new_project(self) -> None:
        self.cleared.emit()
        self._layers.clear_roles()
        self._annotations.reset()
        self._training.resume(None, False, "fitted")
        self.project_path = None
        self._mark_saved(None)
        self._status.notify("")

    def save_model(self, path: Path) -> None:
        if self._training.model is None:
            raise MmnnError("There is no model to save yet: click on an object first.")
        self._training.model.save(path)
        self._status.notify(f"Saved {path.name}.")

    def save_project(self, path: Path) -> None:
        project = self.snapshot()
        if reason := self._annotations.why_not_save():
            raise MmnnError(f"Nothing was saved. {reason}")
        if not project.images:
            raise MmnnError("There is nothing to save yet: choose an image first.")
        left_out = save_project(project, path)
        self.project_path = path.resolve()
        self._mark_saved(_content(project))
        notes = [
            f" The image {name!r} has no file and is too large to include: save it too."
            for name in left_out
        ]
        self._status.notify(f"Saved {path.name}.{''.join(notes[:1])}", error=bool(left_out))

    def command(self, path: Path) -> str:
        """Saves the project, since the command reads the model from it."""
        if not (command := command_line(self.snapshot(), path.resolve(), self._annotations.image)):
            raise MmnnError(
                "This image is not one file, so no command can name it: save it as one."
            )
        self.save_project(path)
        return command

    def back_up(self, now: bool = False) -> None:
        """A copy is never replaced by one that lacks work, so deleting a layer loses nothing."""
        group = self._layers.group
        path = self._backup
        recovered = self._recovered
        content = _content(project := self.snapshot())
        if (
            self._annotations.why_not_save()
            or (group and group.sample)
            or content in (None, self._backed_up)
        ):
            return
        if content == self._saved:
            self._mark_saved(content)
            return

        def write(_job: object = None) -> None:
            recovery.write(project, path)
            if recovered:
                recovered.unlink(missing_ok=True)

        self._backed_up = content
        write() if now else self.submit(write, lambda _: None)

    def recoverable(self) -> list[Path]:
        return [path for path in self._abandoned if path.exists()]

    def recover(self) -> None:
        self._recovered = path = self.recoverable()[0]
        self._abandoned.remove(path)
        self.arrived.emit(Arrival(load_project(path)))

    def discard_recovery(self) -> None:
        self.recoverable()[0].unlink(missing_ok=True)

    def _mark_saved(self, content: Hashable) -> None:
        self.cancel()
        self.join(10)
        for path in filter(None, (self._backup, self._recovered)):
            path.unlink(missing_ok=True)
        self._saved = self._backed_up = content


def _content(project: Project) -> Hashable:
    """Equal for equal work, and None for none."""
    marks = frozenset(
        (
            x.annotations_key,
            x.corrections_key,
            x.regions_key,
            x.object_clicks,
            x.answers,
            x.count_check and (x.count_check.seed, x.count_check.answered_marks),
            x.layer_keys.get("given"),
        )
        for x in project.images
        if x.marked
    )
    chosen = (
        project.classes,
        project.settings,
        project.unpainted,
        project.objects,
        project.relative_to,
    )
    return (marks, repr(chosen)) if marks else None
