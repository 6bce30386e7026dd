"""Projects, models, images, the command line, and batch runs."""

from pathlib import Path

from qtpy.QtWidgets import QApplication, QInputDialog

from napari_mmnn._errors import UnknownAxes
from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.widgets.batch_panel import BatchPanel
from napari_mmnn._gui.widgets.common import Panel, heading, require
from napari_mmnn._gui.widgets.dialogs import ask_to_open, ask_to_save
from napari_mmnn._io.images import READERS, ZARR_MARKERS, list_scenes
from napari_mmnn._project.file import SUFFIX


class FilesTab(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self.save_project = self.button(
            "Save project",
            "Save the points, paint, classes, parameters and model.",
            self._save_project,
        )
        self.save_model = self.button(
            "Save model", "Save only what is needed to segment other images.", self._save_model
        )
        self.open = self.button(
            "Open saved",
            "Open a project or a model. Dropping one on napari works too.",
            self._open,
        )
        self.open_image = self.button(
            "Open image",
            "Open an image with its axes and pixel size. For OME-Zarr, "
            "choose its zarr.json or .zattrs.",
            self._open_image,
        )
        self.command = self.button(
            "Copy the command line",
            "Save the project, and copy the commands that repeat this result.",
            self._copy_command,
        )
        self.batch = BatchPanel(plugin)
        self.add(self.save_project, self.save_model)
        self.add(self.open, self.open_image)
        self.add(self.command)
        self.add(heading("Batch"))
        self.column.addWidget(self.batch, 1)

    def refresh(self) -> None:
        unsavable = self.bench.why_not_save()
        require(
            unsavable or ("" if self.bench.sheet else "Choose an image first."), self.save_project
        )
        stale = (
            "The model is out of date: bring it up to date first."
            if self.session.out_of_date
            else ""
        )
        require(stale if self.session.model else self.why_no_model(), self.save_model)
        require(self.why_no_model() or stale or unsavable, self.command)

    def _ask_for_project_path(self) -> Path | None:
        return ask_to_save(
            self,
            "Save the project",
            self.plugin.files.project_path or f"project{SUFFIX}",
            (SUFFIX,),
        )

    def _save_project(self) -> None:
        if path := self._ask_for_project_path():
            self.plugin.files.save_project(path)

    def _save_model(self) -> None:
        if path := ask_to_save(self, "Save the model", "model.mmnn.json", (".mmnn.json",)):
            self.plugin.files.save_model(path)

    def _open(self) -> None:
        if path := ask_to_open(self, "Open a project or a model", f"(*{SUFFIX} *.json)"):
            self.plugin.files.open(path)

    def _open_image(self) -> None:
        patterns = " ".join([*(f"*{suffix}" for suffix in READERS), *ZARR_MARKERS, ".zattrs"])
        if not (path := ask_to_open(self, "Open an image", f"({patterns})")):
            return
        path = path.parent if path.name in (*ZARR_MARKERS, ".zattrs") else path
        scenes, scene = [f"{k}: {name}" for k, name in enumerate(list_scenes(path))], None
        if len(scenes) > 1:
            chosen, accepted = QInputDialog.getItem(
                self, "Open an image", "Scene", scenes, editable=False
            )
            if not accepted:
                return
            scene = scenes.index(chosen)
        try:
            self.plugin.files.open_image(path, scene, None)
        except UnknownAxes:
            axes, accepted = QInputDialog.getText(
                self,
                "Open an image",
                "The file does not name its axes. Give them, such as ZYX or CYX:",
            )
            if accepted:
                self.plugin.files.open_image(path, scene, axes)

    def _copy_command(self) -> None:
        if path := self._ask_for_project_path():
            command = self.plugin.files.command(path)
            if clipboard := QApplication.clipboard():
                clipboard.setText(command)
            self.session.notify(f"Saved {path.name}, and copied the command line.")
