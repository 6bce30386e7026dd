"""The top of a dock: what to do next, what is being done, and what went wrong."""

import time

from magicgui import widgets
from qtpy.QtCore import Qt

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import Column, TextBox, label, row, show_value
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.state.guidance import next_step
from napari_mmnn._gui.state.status import in_dock_words

_HINT_COLOUR = "#1f9bd6"
_PROBLEM_COLOUR = "#e8743b"


class StatusPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "status")
        state = self.state
        self._message = label(name="message")
        self._message.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self._bar = widgets.ProgressBar(max=100)
        self._bar.native.setFixedHeight(18)
        recovery = Column(
            self.text("offer", self._recovery_offer),
            row(
                self.button("Recover", "Open the work that was not saved.", state.files.recover),
                self.button("Discard", "Delete that work for good.", state.files.discard_recovery),
            ),
        )
        stop = self.button(
            "Stop",
            "Stop the work that is running. Training keeps its best weights so far.",
            state.stop,
            unless(lambda: state.running, "Nothing is running."),
        )
        self.add(
            self.shown_if(self._recovery_offer, recovery),
            TextBox(self._message, lines=4),
            row(self._bar, stop),
        )
        self.on_refresh(self._show_message)
        self.on_refresh(self._show_progress)

    def _recovery_offer(self) -> str:
        copies = self.state.files.recoverable()
        if not copies:
            return ""
        when = time.strftime("%d %b at %H:%M", time.localtime(copies[0].stat().st_mtime))
        return f"Annotations from {when} were never saved."

    def _show_message(self) -> None:
        text, is_problem = next_step(self.state)
        show_value(self._message, in_dock_words(text))
        colour = _PROBLEM_COLOUR if is_problem else _HINT_COLOUR
        style = f"border-left: 3px solid {colour}; padding: 2px 4px"
        if style != self._message.native.styleSheet():
            self._message.native.setStyleSheet(style)

    def _show_progress(self) -> None:
        worker = self.state.running
        job = worker.job if worker else None
        if job is None:
            self._bar.value = 0
            self._bar.native.setFormat("")
            return
        self._bar.value = min(round(100 * job.fraction), 100)
        self._bar.native.setFormat(f"{job.title}: %p %{_time_left(job.seconds_left)}")


def _time_left(seconds: float | None) -> str:
    if not seconds:
        return ""
    if seconds < 100:
        return f", {seconds:.0f} s left"
    return f", {seconds / 60:.0f} min left"
