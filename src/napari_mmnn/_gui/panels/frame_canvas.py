"""A count check's frame, laid over napari's canvas so that no layer gives the answer away."""

from collections.abc import Callable
from functools import partial

from matplotlib.backend_bases import Event, MouseEvent
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QMainWindow, QWidget

from napari_mmnn._gui.controller import Controller
from napari_mmnn._inspection.marking import Marking


class FrameCanvas(FigureCanvasQTAgg):
    def __init__(self, window: QMainWindow, controller: Controller) -> None:
        super().__init__(Figure(facecolor="black"))
        self._controller = controller
        self._marking: Marking | None = None
        self._shown: object = None
        self.axes = self.figure.add_axes((0.02, 0.02, 0.96, 0.96))
        self.axes.set_axis_off()
        viewer_area = window.centralWidget()
        assert viewer_area is not None
        self.setParent(viewer_area)
        viewer_area.installEventFilter(self)
        self.setCursor(Qt.CursorShape.CrossCursor)
        self.mpl_connect("button_press_event", self._on_click)
        self.mpl_connect("scroll_event", self._on_wheel)

    def show_marking(self, marking: Marking | None) -> None:
        self._marking = marking
        if marking is None:
            self.hide()
            return
        if self.isHidden():
            self._cover(self.parentWidget())
            self.show()
            self.raise_()
            self.setFocus()
        shown = marking.picture, tuple(marking.marks), marking.z, marking.channel, marking.gain
        if shown != self._shown:
            self._shown = shown
            marking.draw(self.axes)
            self.draw()

    def eventFilter(self, target: QObject | None, event: QEvent | None) -> bool:
        if event and event.type() == QEvent.Type.Resize and isinstance(target, QWidget):
            self._cover(target)
        return False

    def _cover(self, viewer_area: QWidget | None) -> None:
        if viewer_area:
            self.setGeometry(viewer_area.rect())

    def _on_click(self, event: Event) -> None:
        assert isinstance(event, MouseEvent)
        if self._marking and event.xdata is not None and event.ydata is not None:
            self._edit(partial(self._marking.click, event.ydata, event.xdata))

    def _on_wheel(self, event: Event) -> None:
        assert isinstance(event, MouseEvent)
        if self._marking:
            step = 1 if event.step > 0 else -1
            self._edit(partial(self._marking.go_to_slice, self._marking.z + step))

    def _edit(self, change: Callable[[], object]) -> None:
        self._controller.attempt(partial(self._controller.state.count_check.edit, change))
        self.show_marking(self._marking)
