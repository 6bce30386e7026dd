"""When napari draws its window."""

from contextlib import ExitStack
from typing import Any

from napari.components import ViewerModel
from qtpy.QtCore import QCoreApplication, QEvent, QObject, QTimer
from qtpy.QtWidgets import QWidget

LONGEST_PAUSE = 200  # milliseconds


class Drawing(QObject):
    """Puts off napari's drawing while it would be wrong or wasteful."""

    def __init__(self, viewer: ViewerModel, window: Any) -> None:
        super().__init__(window)
        # The canvas is found by its class's name, because PyQt5 keeps that in another module.
        widgets = window.findChildren(QWidget)
        self._canvas: Any = next(widget for widget in widgets if widget.inherits("QOpenGLWidget"))
        self._viewer = viewer
        self._awaiting = False
        self.held = ExitStack()
        self._pause = QTimer(self)
        self._pause.setSingleShot(True)
        self._pause.timeout.connect(self._resume)

    @property
    def _window(self) -> Any:
        return self.parent()  # a reference of our own would keep a closed window alive

    def make_current(self, _event: object = None) -> None:
        """On removing a layer napari flushes OpenGL commands into whichever context is current.

        If that is Qt's own, a later draw crashes.
        """
        self._canvas.makeCurrent()

    def hold(self) -> None:
        """Draw nothing until `held` closes: napari draws a new layer before its units are set."""
        # Ending a hold flushes the queued OpenGL commands. Before the window is first shown there
        # is no context to take them, so napari's depth test would be lost and no point drawn.
        if self._canvas.isValid():
            self.held.enter_context(self._viewer.layers.batched_update())
            self.held.callback(self.make_current)

    def await_result(self, awaiting: bool) -> None:
        """Pause for a moment: without a GPU, drawing the click would take the result's cores."""
        if awaiting and not self._awaiting:
            self._window.installEventFilter(self)
            self._pause.start(LONGEST_PAUSE)
        elif not awaiting and self._pause.isActive():
            self._resume()
        self._awaiting = awaiting

    def eventFilter(self, target: QObject | None, event: QEvent | None) -> bool:
        return event is not None and event.type() == QEvent.Type.UpdateRequest

    def _resume(self) -> None:
        self._pause.stop()
        self._window.removeEventFilter(self)
        QCoreApplication.postEvent(self._window, QEvent(QEvent.Type.UpdateRequest))
