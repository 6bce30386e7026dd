"""Carrying functions from any thread to the GUI thread."""

import queue
import time
from collections.abc import Callable
from contextlib import suppress

from qtpy.QtCore import QObject, Qt, QTimer, Signal


class Mailbox(QObject):
    _arrived = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.open = True
        self._actions: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._arrived.connect(self._deliver_one, Qt.ConnectionType.QueuedConnection)

    def post(self, action: Callable[[], None]) -> None:
        if self.open:
            self._actions.put(action)
            self._arrived.emit()

    def deliver_while(self, waiting: Callable[[], object], seconds: float) -> None:
        """Deliver at once, without going back to Qt's loop, for at most `seconds`."""
        deadline = time.monotonic() + seconds
        while self.open and waiting() and (left := deadline - time.monotonic()) > 0:
            self._deliver_one(left)

    def _deliver_one(self, patience: float = 0) -> None:
        with suppress(queue.Empty):
            action = self._actions.get(timeout=patience)
            if self.open:
                action()


def timer(milliseconds: int, action: Callable[[], object]) -> QTimer:
    single = QTimer()
    single.setSingleShot(True)
    single.setInterval(milliseconds)
    single.timeout.connect(lambda: action())
    return single
