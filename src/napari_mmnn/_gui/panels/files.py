"""Opening and saving projects, models and images."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QApplication

from napari_mmnn._errors import UnknownAxes
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.batch import BatchPanel
from napari_mmnn._gui.panels.controls import row
from napari_mmnn._gui.panels.panel import Panel
from napari_mmnn._gui.state import imports
from napari_mmnn._io.images import READERS, ZARR_MARKERS, list_scenes
from napari_mmnn._io.outlines.reading import OUTLINE_SUFFIXES, is_outline_path
from napari_mmnn._project.file import SUFFIX

_STORE_FILES = (*ZARR_MARKERS, ".zattrs")


class FilesPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "files")
        state = self.state
        unsavable = self.state.annotations.why_not_save

        def why_no_model() -> str:
            return state.why_not_final() if state.training.model else state.why_no_model()

        self.add(
            row(
                self.button(
                    "New project",
                    "Remove all clicks and settings. The images stay open.",
                    self._new,
                ),
                self.button(
                    "Open saved",
                    "Open a project or a model. Dropping one on napari works too.",
                    self._open,
                ),
                self.button(
                    "Open image",
                    "With its axes, channels and pixel size. For OME-Zarr, choose its zarr.json.",
                    self._open_image,
                ),
            ),
            row(
                self.button(
                    "Save project",
                    "Save the clicks, paint, corrections, regions, answers and model.",
                    partial(self._save, state.files.save_project),
                    lambda: unsavable() or state.why_no_image(),
                ),
                self.button(
                    "Save model",
                    "Save the model alone, to use it on other images.",
                    self._save_model,
                    why_no_model,
                ),
                self.button(
                    "Copy command",
                    "Save the project, and copy the command that repeats this result.",
                    partial(self._save, self._copy),
                    lambda: why_no_model() or unsavable(),
                ),
            ),
            self.button(
                "Import from Fiji, QuPath or a table",
                "Points, outlines or regions of this image.",
                self.import_marks,
                state.why_no_image,
            ),
            self.part(BatchPanel),
        )

    def import_marks(self, path: Path | None = None) -> None:
        suffixes = (*OUTLINE_SUFFIXES, ".csv", ".tsv", ".txt")
        path = path or dialogs.ask_to_open(self, "Import", *suffixes)
        if path is None:
            return
        use = "points"
        if is_outline_path(path):
            use = dialogs.ask_for_text(self, "Use it as", choices=imports.USES)
        if use:
            imports.import_marks(self.state, path, use)

    def _new(self) -> None:
        question = "Discard the work that is not saved?"
        if not self.state.files.unsaved or dialogs.confirm(self, question):
            self.state.files.new_project()

    def _open(self) -> None:
        if path := dialogs.ask_to_open(self, "Open a project or a model", SUFFIX, ".json"):
            self.state.files.open(path)

    def _save(self, save: Callable[[Path], None]) -> None:
        if path := dialogs.ask_to_save(
            self, "Save the project", self.state.files.project_path or f"project{SUFFIX}", SUFFIX
        ):
            save(path)

    def _save_model(self) -> None:
        if path := dialogs.ask_to_save(self, "Save the model", "model.mmnn.json", ".mmnn.json"):
            self.state.files.save_model(path)

    def _copy(self, path: Path) -> None:
        clipboard: Any = QApplication.clipboard()
        clipboard.setText(self.state.files.command(path))
        self.state.status.notify(f"Saved {path.name}, and copied the command.")

    def _open_image(self) -> None:
        if not (path := dialogs.ask_to_open(self, "Open an image", *READERS, *_STORE_FILES)):
            return
        path = path.parent if path.name in _STORE_FILES else path
        scenes = [f"{k}: {name}" for k, name in enumerate(list_scenes(path))]
        if (
            chosen := dialogs.ask_for_text(self, "Scene", choices=scenes)
            if scenes[1:]
            else scenes[0]
        ):
            try:
                self.state.files.open_image(path, scenes.index(chosen))
            except UnknownAxes:
                if axes := dialogs.ask_for_text(
                    self, "The file does not name its axes. Give them, such as ZYX or CYX:"
                ):
                    self.state.files.open_image(path, scenes.index(chosen), axes)
