"""The switch for the context neurons, which read the features of DINOv2."""

from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QMessageBox

from napari_mmnn._features.dinov2.weights import DESCRIPTION
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.panel import Panel
from napari_mmnn._training.settings import unused_settings


class PretrainedPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        annotations = self.state.annotations
        self.add(
            self.check(
                "Use context (DINOv2)",
                "Turn it on where texture or surroundings tell the classes apart, and brightness "
                "or colour does not. It needs one download, and about a second for each "
                "512 × 512 pixels.",
                lambda: self.state.pretrained.is_on,
                self._switch,
                lambda: unused_settings(annotations.project.settings).get("network", ""),
                name="use_context",
            )
        )

    def _switch(self, on: bool) -> None:
        pretrained = self.state.pretrained
        if not on:
            pretrained.turn_off()
        elif pretrained.needs_download:
            self._offer_download()
        else:
            pretrained.turn_on()

    def _offer_download(self) -> None:
        box = QMessageBox(self.native)
        box.setWindowTitle("MMNN")
        box.setText(f"This needs the pretrained network {DESCRIPTION}.")
        box.setInformativeText(
            "It is downloaded once. Your images stay on this computer.\n\n"
            "Without internet, choose a folder that holds a copy."
        )
        download = box.addButton("Download", QMessageBox.ButtonRole.AcceptRole)
        choose = box.addButton("Choose a folder", QMessageBox.ButtonRole.ActionRole)
        box.addButton(QMessageBox.StandardButton.Cancel)
        box.exec()
        answer = box.clickedButton()
        box.deleteLater()
        if answer is download:
            self.state.pretrained.turn_on()
        elif answer is choose:
            title = "Choose the folder with DINOv2's weights"
            if folder := QFileDialog.getExistingDirectory(self.native, title):
                self.state.pretrained.turn_on(Path(folder))
