"""A spot check's question, and the answers to choose from."""

from functools import partial

from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import Column, row
from napari_mmnn._gui.panels.panel import Panel, unless


class QuestionPanel(Panel):
    """It takes the place of a dock's pages while a spot check asks."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "question")
        check = self.state.check
        self._answers = Column(name="answers")
        self._picture = widgets.Image(name="surroundings")
        self._shown_names: dict[int, str] | None = None
        self._shown_picture: object = None
        self._picture.native.setFixedSize(300, 300)
        self._picture.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        answered = unless(
            lambda: check.checker and check.checker.answered, "Nothing is answered yet."
        )
        self.add(
            self.text(
                "asked",
                lambda: (
                    f"Pixel {check.checker.answered + 1} of {check.goal}" if check.checker else ""
                ),
            ),
            self.shown_if(lambda: check.folder, self._picture),
            self._answers,
            row(
                self.button(
                    "Back", "Take back the last answer (Backspace).", check.take_back, answered
                ),
                self.button("Finish", "Stop here, and show the result.", check.finish),
            ),
        )
        self.native.layout().setAlignment(self._picture.native, Qt.AlignmentFlag.AlignHCenter)
        self.native.layout().addStretch()
        self.on_refresh(self._show)

    def _show(self) -> None:
        check = self.state.check
        names = check.checker.names if check.checker else {}
        if names != self._shown_names:
            self._shown_names = names
            keys = {class_id: key.strip() or "Space" for key, class_id in check.keys().items()}
            self._answers.clear()
            for class_id, name in [*names.items(), (None, "can't tell")]:
                text = f"{keys.get(class_id, '')}   {name}".replace("&", "&&")
                self._answers.append(self.button(text, "", partial(check.answer, class_id)))
        picture = check.surroundings.value
        if picture is not None and picture is not self._shown_picture:
            self._shown_picture = picture
            self._picture.value = picture
