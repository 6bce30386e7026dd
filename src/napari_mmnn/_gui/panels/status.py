"""The top of a dock: what to do next, what is being done, and what went wrong."""

import time

from magicgui import widgets
from qtpy.QtCore import Qt

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import Column, label, row, show_value
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.state.guidance import next_step


class StatusPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "status")
        state, files = self.state, self.state.files
        self._message, self._bar = label(name="message"), widgets.ProgressBar(max=100)
        message = self._message.native
        message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        message.setAlignment(Qt.AlignmentFlag.AlignTop)
        # Room for three lines, so that the controls below do not jump as it changes.
        message.setMinimumHeight(3 * message.fontMetrics().lineSpacing() + 8)
        self._bar.native.setFixedHeight(18)
        offer = Column(
            self.text("offer", self._offer),
            row(
                self.button("Recover", "Open those annotations.", files.recover),
                self.button("Discard", "Delete that copy for good.", files.discard_recovery),
            ),
        )
        running = unless(lambda: state.running, "Nothing is running.")
        stop = self.button("Stop", "Training keeps its best weights so far.", state.stop, running)
        self.add(self.shown_if(self._offer, offer), self._message, row(self._bar, stop))
        self.on_refresh(self._show)

    def _offer(self) -> str:
        for path in self.state.files.recoverable():
            when = time.strftime("%d %b at %H:%M", time.localtime(path.stat().st_mtime))
            return f"Annotations from {when} were never saved."
        return ""

    def _show(self) -> None:
        text, problem = next_step(self.state)
        show_value(self._message, text)
        look = f"border-left: 3px solid {'#e8743b' if problem else '#1f9bd6'}; padding: 2px 4px"
        if look != self._message.native.styleSheet():
            self._message.native.setStyleSheet(look)
        job = self.state.running and self.state.running.job
        left = job and job.seconds_left
        wait = (
            ""
            if not left
            else f", {left:.0f} s left"
            if left < 100
            else f", {left / 60:.0f} min left"
        )
        self._bar.value = min(round(100 * job.fraction), 100) if job else 0
        self._bar.native.setFormat(f"{job.title}: %p %{wait}" if job else "")
