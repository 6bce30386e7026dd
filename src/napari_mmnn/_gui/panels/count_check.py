"""The count check: its button and result under Count, and the frames that it asks about."""

from functools import partial
from typing import TYPE_CHECKING

from qtpy.QtWidgets import QMainWindow

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.controls import Column, Items, row, swatch
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.state import exports
from napari_mmnn._inspection.marking import Marking

if TYPE_CHECKING:
    from napari_mmnn._gui.panels.frame_canvas import FrameCanvas

_MOST_LINES = 6
_ALL_CHANNELS = -1
_OTHER_OBJECTS = (
    "The count check was of other regions, classes or limits, or of another pixel size. Go back "
    "to those, or check again."
)


class CheckedCountPanel(Panel):
    """One button until there is a check; then its result, and what can be done with it."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "count_checking")
        check = self.state.count_check
        result = self.text("checked_count", self._result)
        result.native.setStyleSheet("font-weight: bold")
        further = row(
            self.button(
                "Improve the model",
                "Choose the object settings that match your marks best.",
                check.improve_model,
                self._why_not_improve,
            ),
            self.button("Export check", "Save the counts with their intervals.", self._export),
        )
        again = self.button(
            "Check anew",
            "Start a new count check, without the answers so far.",
            partial(check.start, afresh=True),
            self._why_not_check,
        )
        self.add(
            row(
                self.button(
                    "Count check",
                    "Mark the objects in 20 small frames, for a corrected count with a 95 % "
                    "interval. Press again for 20 more.",
                    check.start,
                    self._why_not_check,
                ),
                self.shown_if(lambda: check.record, again),
            ),
            result,
            self.text("count_check_remarks", self._remarks),
            self.shown_if(lambda: check.estimate.value, further),
        )

    def _why_not_check(self) -> str:
        if not self.state.counting.current:
            return "Press 'Count objects' first, and wait for the count."
        return self.state.why_not_final()

    def _why_not_improve(self) -> str:
        annotated = self.state.annotations.image
        if annotated and annotated.given_objects is not None:
            return "These objects come from another tool."
        return self.state.why_no_model() or self.state.why_not_final()

    def _result(self) -> str:
        checked = self.state.count_check.estimate.value
        if checked is None:
            return ""
        lines = checked.sentences[:_MOST_LINES]
        if len(checked.sentences) > _MOST_LINES:
            lines.append("'Export check' gives all rows.")
        return "\n".join(["Checked:", *lines])

    def _remarks(self) -> str:
        check = self.state.count_check
        annotated = self.state.annotations.image
        if annotated and annotated.count_check and not check.record:
            return _OTHER_OBJECTS if self.state.counting.current else ""
        return " ".join(check.estimate.value.warnings) if check.estimate.value else ""

    def _export(self) -> None:
        checked = self.state.count_check.estimate.value
        path = dialogs.ask_to_save(self, "Export the check", "count-check.csv", *exports.TABLES)
        if checked and path:
            exports.export_table(self.state, path, checked.table)


class FramePanel(Panel):
    """It replaces a dock's pages while a count check asks. The frame covers the canvas."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "frame")
        check = self.state.count_check
        self.canvas: FrameCanvas | None = None
        self._label_buttons = Column(name="mark_as")
        self._offered: dict[int, str] = {}
        heading = self.text("frame_number", self._heading)
        heading.native.setStyleSheet("font-weight: bold")
        channels = row(
            "Show",
            self.choice("shown_channel", "Key: C.", self._channels, self._choose_channel),
        )
        slices = row(
            self.button(
                "Previous slice", "The mouse wheel, or the comma.", partial(self._press, ",")
            ),
            self.button(
                "Next slice", "The mouse wheel, or the full stop.", partial(self._press, ".")
            ),
        )
        answered = unless(
            lambda: check.session and check.session.checker.answered, "This is the first frame."
        )
        self.add(
            heading,
            self._label_buttons,
            self.button("Next frame", "All its objects are marked (Space).", check.next_frame),
            row(
                self.button(
                    "Previous frame", "Open it again (Backspace).", check.take_back, answered
                ),
                self.button("Skip frame", "Only if you cannot tell (?).", check.skip_frame),
                self.button("Stop here", "Show the result, without this frame.", check.finish),
            ),
            self.shown_if(lambda: self._marking and self._marking.is_stack, slices),
            row(
                self.button("Darker", "Key: minus.", partial(self._press, "-")),
                self.button("Brighter", "Key: plus.", partial(self._press, "+")),
            ),
            self.shown_if(lambda: len(self._channels()[0]) > 2, channels),
            self.text("marked", self._tally),
        )
        self.native.layout().addStretch()
        self.on_refresh(self._show_labels)
        self.on_refresh(self._show_frame)

    @property
    def _marking(self) -> Marking | None:
        session = self.state.count_check.session
        return session.marking if session else None

    def _heading(self) -> str:
        session = self.state.count_check.session
        if session is None:
            return ""
        return f"Frame {session.checker.answered + 1} of {session.checker.record.goal}"

    def _tally(self) -> str:
        if self._marking is None:
            return ""
        return (
            f"{self._marking.tally}\nA dot counts. A cross is outside the frame or the region. "
            "Click on a mark to remove it."
        )

    def _channels(self) -> tuple[Items, int]:
        marking = self._marking
        names = marking.channel_names if marking else ()
        items = [("all channels", _ALL_CHANNELS), *((name, k) for k, name in enumerate(names))]
        return items, _ALL_CHANNELS if not marking or marking.channel is None else marking.channel

    def _choose_channel(self, channel: int) -> None:
        if self._marking:
            chosen = None if channel == _ALL_CHANNELS else channel
            self.state.count_check.edit(partial(self._marking.choose_channel, chosen))

    def _choose_label(self, label: int) -> None:
        if self._marking:
            self.state.count_check.edit(partial(self._marking.choose_label, label))

    def _press(self, key: str) -> None:
        if action := self.state.count_check.key_actions().get(key):
            action()

    def _show_labels(self) -> None:
        marking = self._marking
        labels = marking.labels if marking and len(marking.labels) > 1 else {}
        if labels != self._offered:
            self._offered = labels
            self._label_buttons.clear()
            for number, (label, name) in enumerate(labels.items(), 1):
                text = f"{number}   {name}".replace("&", "&&")
                tip = "Your next clicks mark objects of this class."
                self._label_buttons.append(
                    self.button(text, tip, partial(self._choose_label, label))
                )
        for button, label in zip(self._label_buttons, labels, strict=True):
            assert marking is not None
            button.native.setIcon(swatch(marking.colour_of(label)))
            button.native.setCheckable(True)
            button.native.setChecked(label == marking.label)

    def _show_frame(self) -> None:
        if self.canvas is None and self._marking:
            from napari_mmnn._gui.panels.frame_canvas import FrameCanvas  # matplotlib is slow

            window = self.controller.parent()
            assert isinstance(window, QMainWindow)
            self.canvas = FrameCanvas(window, self.controller)
            self.native.destroyed.connect(self.canvas.deleteLater)
        if self.canvas:
            self.canvas.show_marking(self._marking)
