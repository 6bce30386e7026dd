"""When napari draws its window."""

from contextlib import ExitStack
from typing import Any

from qtpy.QtCore import QCoreApplication, QEvent, QObject, QTimer
from qtpy.QtWidgets import QWidget

LONGEST_PAUSE = 200  # milliseconds


class Drawing(QObject):
    def __init__(self, viewer: Any, window: Any) -> None:
        super().__init__(window)
        # By name, because PyQt5 keeps the class in another module.
        canvases = [w for w in window.findChildren(QWidget) if w.inherits("QOpenGLWidget")]
        self._canvas: Any = canvases[0]
        self._viewer, self._awaiting, self.held = viewer, False, ExitStack()
        self._pause = QTimer(self)
        self._pause.setSingleShot(True)
        self._pause.timeout.connect(self._resume)

    @property
    def _window(self) -> Any:
        return self.parent()  # a reference of our own would keep a closed window alive

    def make_current(self, _event: Any = None) -> None:
        """On removing a layer napari flushes OpenGL commands into whichever context is current.

        If that is Qt's own, a later draw crashes.
        """
        self._canvas.makeCurrent()

    def hold(self) -> None:
        """Until `held` closes: napari draws a new layer before any plugin can set its units."""
        self.held.enter_context(self._viewer.layers.batched_update())
        self.held.callback(self.make_current)

    def await_result(self, awaiting: bool) -> None:
        """For a moment: without a GPU, drawing the click alone would take the result's cores."""
        if awaiting and not self._awaiting:
            self._window.installEventFilter(self)
            self._pause.start(LONGEST_PAUSE)
        elif not awaiting and self._pause.isActive():
            self._resume()
        self._awaiting = awaiting

    def eventFilter(self, _target: Any, event: Any) -> bool:
        return bool(event.type() == QEvent.Type.UpdateRequest)

    def _resume(self) -> None:
        self._pause.stop()
        self._window.removeEventFilter(self)
        QCoreApplication.postEvent(self._window, QEvent(QEvent.Type.UpdateRequest))
