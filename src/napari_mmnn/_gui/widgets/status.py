"""The top of the dock: what to do next, what is being done, and what went wrong."""

import time

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QProgressBar

from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.widgets.common import Panel, explain, require, row, text


def next_step(plugin: Plugin) -> tuple[str, bool]:
    """A sentence or two, and whether they tell of a problem."""
    session, bench, overlays = plugin.session, plugin.bench, plugin.overlays
    if session.notice:
        return session.notice, session.notice_is_error
    if bench.active is None:
        what = (
            "The model is ready. Open an image to apply it to" if session.model else "Open an image"
        )
        return f"{what}, or try File > Open Sample > MMNN.", False
    if session.problem or overlays.warning:
        return session.problem or overlays.warning, True
    if session.lane.job and plugin.warming.job:
        return "Getting ready. Only the first run after installing takes long.", False
    if session.model is None and not session.project.annotated:
        return (
            "Click on something that you want."
            if plugin.pointer.tool
            else "Press 'Prototype', then click on something that you want.",
            False,
        )
    if session.out_of_date and not session.lane.job:
        return "The result is out of date: press 'Segment' to bring it up to date.", True
    hints = {
        "opened": "This is the opened model. A click starts a new one in its place.",
        "stopped": "Training was stopped, and the best weights so far are "
        "shown. 'Segment' starts again.",
        "preview": "These are weights from the landscape. 'Back to trained' "
        "under Inspect restores the model.",
    }
    if session.origin in hints:
        return hints[session.origin], False
    if not any(
        0 in sheet.classes or sheet.paint is not None for sheet in session.project.annotated
    ):
        return (
            "Now press 'Counter-prototype' (Q), and click on something that you do not want.",
            False,
        )
    if overlays.windowed:
        return (
            "Only the part in view is segmented; zoom in if it stops short. A "
            "batch under Files does it all.",
            False,
        )
    return "Click where the result is wrong. When it is right, go on to Objects or Files.", False


class StatusPanel(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self.message = text()
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.message.setAlignment(Qt.AlignmentFlag.AlignTop)
        # Room for three lines, so that the controls below do not jump as it changes.
        self.message.setMinimumHeight(3 * self.message.fontMetrics().lineSpacing() + 10)
        self.bar = QProgressBar()
        self.bar.setFixedHeight(18)
        explain(self.bar, "The progress of what is being computed.")
        self.cancel = self.button(
            "Cancel", "Stop. Training keeps its best weights so far.", self._cancel
        )
        self.offer = text()
        self.recover = self.button("Recover", "Open those annotations.", plugin.files.recover)
        self.discard = self.button(
            "Discard", "Delete that copy for good.", plugin.files.discard_recovery
        )
        self._choices = row(self.recover, self.discard)
        for widget in (self.offer, self._choices, self.message):
            self.add(widget)
        self.add(self.bar, self.cancel)

    def refresh(self) -> None:
        message, problem = next_step(self.plugin)
        self.message.setText(message)
        self.message.setStyleSheet(
            "border-left: 3px solid "
            f"{'#e8743b' if problem else '#1f9bd6'}; padding: 2px 2px 2px 4px"
        )
        job = next((lane.job for lane in self.plugin.visible_lanes if lane.job), None)
        self.bar.setValue(round(100 * (job.fraction or 0)) if job else 0)
        self.bar.setFormat(f"{job.title}: %p %" if job else "")
        require("" if job else "Nothing is running.", self.cancel)

        files = self.plugin.files
        files.recoverable = [path for path in files.recoverable if path.exists()]
        for widget in (self.offer, self._choices):
            widget.setVisible(bool(files.recoverable))
        if files.recoverable:
            when = time.strftime(
                "%d %b at %H:%M", time.localtime(files.recoverable[0].stat().st_mtime)
            )
            self.offer.setText(f"Annotations from {when} were never saved.")

    def _cancel(self) -> None:
        if lane := next((lane for lane in self.plugin.visible_lanes if lane.job), None):
            lane.stop()
            if lane is self.plugin.overlays.lane:
                self.session.notify(
                    "Stopped, so the result is incomplete. 'Segment' starts again.", error=True
                )
