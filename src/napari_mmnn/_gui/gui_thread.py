"""Carrying functions from any thread to the GUI thread, at once or after a pause."""

from collections.abc import Callable

from qtpy.QtCore import QObject, Qt, QTimer, Signal


class GuiThread(QObject):
    _posted = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.open = True
        self.paused = False
        self._posted.connect(self._run, Qt.ConnectionType.QueuedConnection)

    def post(self, action: Callable[[], None]) -> None:
        if self.open:
            self._posted.emit(action)

    def timer(self, milliseconds: int, action: Callable[[], None]) -> QTimer:
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(lambda: self._run(action))
        return timer

    def _run(self, action: Callable[[], None]) -> None:
        if self.paused:  # napari runs Qt's loop in the middle of some of its own work
            self.post(action)
        elif self.open:
            action()
