"""Opening and saving: images, models, projects, and the copy that survives a crash."""

from collections.abc import Hashable, Sequence
from pathlib import Path

from napari.layers import Layer

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding.layer_data import LayerData, Opening, image_layers, project_layers
from napari_mmnn._gui.binding.tags import new_token
from napari_mmnn._gui.binding.workbench import Workbench
from napari_mmnn._gui.state import recovery
from napari_mmnn._gui.state.command import command_line
from napari_mmnn._gui.state.lane import Lane, Post
from napari_mmnn._io.images import image_stem, read_image
from napari_mmnn._model.model import load
from napari_mmnn._project.file import is_project_path, load_project, save_project
from napari_mmnn._project.project import Project
from napari_mmnn._project.sources import Source


class Files:
    def __init__(self, bench: Workbench, post: Post) -> None:
        self.bench, self.session = bench, bench.session
        self.lane = Lane(post)
        self.project_path: Path | None = None
        self.recoverable = recovery.abandoned()
        self._backup = recovery.new_path()
        self._backed_up: Hashable = None
        self._recovered: Path | None = None
        self.lane.failed.connect(self._backup_failed)
        bench.opened.connect(self._on_opened)

    def open_image(self, path: Path, scene: int | None, axes: str | None) -> None:
        image = read_image(path, axes=axes, scene=scene)
        source = Source(path=str(path.resolve()), scene=scene, axes=image.axes)
        self._add(image_layers(image, image_stem(path), [source], new_token()))

    def open(self, path: Path) -> None:
        if is_project_path(path):
            self._add(project_layers(load_project(path), str(path)))
            return
        model = load(path)
        self.bench.sync()
        self.session.open_model(model)

    def save_model(self, path: Path) -> None:
        if self.session.model is None:
            raise MmnnError("There is no model to save yet: click on an object first.")
        self.session.model.save(path)
        self.session.notify(f"Saved {path.name}.")

    def save_project(self, path: Path) -> None:
        project = self.bench.snapshot()
        if reason := self.bench.why_not_save():
            raise MmnnError(f"Nothing was saved. {reason}")
        if not project.sheets:
            raise MmnnError("There is nothing to save yet: choose an image first.")
        left_out = save_project(project, path)
        self.project_path = path.resolve()
        self._mark_saved(project)
        note = (
            f" The image {left_out[0]!r} has no file and is too large to include: save it too."
            if left_out
            else ""
        )
        self.session.notify(f"Saved {path.name}.{note}", error=bool(left_out))

    def command(self, path: Path) -> str:
        """Saves the project, since the command reads the annotations from it."""
        self.save_project(path)
        retrain = self.session.origin == "fitted" and not self.session.out_of_date
        command = command_line(path.resolve(), self.bench.sheet, retrain)
        if not command:
            raise MmnnError(
                "This image is not one file, so no command can name it: save it as one."
            )
        return command

    def back_up(self, now: bool = False) -> None:
        """An empty project never replaces a copy, so deleting a layer by mistake loses nothing.

        Nor does one that lacks some of the work.
        """
        project = self.bench.snapshot()
        if self.bench.why_not_save():
            return
        if not any(s.annotated for s in project.sheets) or _content(project) == self._backed_up:
            return
        self._backed_up, path, recovered = _content(project), self._backup, self._recovered

        def write(_job: object = None) -> None:
            recovery.write(project, path)
            if recovered:
                recovered.unlink(missing_ok=True)

        if now:
            write()
        else:
            self.lane.submit("Keeping a copy", write, lambda _: None)

    def recover(self) -> None:
        path = self.recoverable.pop(0)
        self._add(project_layers(load_project(path)))
        self._recovered = path
        self.back_up()

    def discard_recovery(self) -> None:
        self.recoverable.pop(0).unlink(missing_ok=True)
        self.session.changed.emit()

    def _add(self, layers: Sequence[LayerData]) -> None:
        for layer in layers:
            self.bench.viewer.add_layer(Layer.create(*layer))
        self.bench.sync()
        self.bench.fit_view()

    def _mark_saved(self, project: Project) -> None:
        self.lane.cancel()
        self.lane.join(10)
        self._backup.unlink(missing_ok=True)
        self._backed_up = _content(project)

    def _on_opened(self, opening: Opening) -> None:
        if opening.path:
            self.project_path = Path(opening.path).resolve()
        if opening.path or opening.untouched:
            self._backed_up = _content(self.bench.snapshot())
        if missing := [sheet for sheet in opening.project.sheets if sheet.missing]:
            where = f" ({missing[0].sources[0].path})" if missing[0].sources else ""
            self.session.notify(
                f"The image {missing[0].name!r}{where} is missing or has changed shape. Its "
                "annotations are kept: put the file beside the project and reopen it, or open the "
                "image and choose them under 'Use my own layers'.",
                error=True,
            )

    def _backup_failed(self, message: str) -> None:
        self.session.notify(
            f"No recovery copy could be kept, so save the project. {message}", error=True
        )


def _content(project: Project) -> Hashable:
    styles = tuple((k, style.name, style.colour) for k, style in project.classes.items())
    return (
        tuple(s.key for s in project.sheets if s.annotated),
        styles,
        project.settings.model_dump_json(),
        project.unpainted,
    )
