"""The outcome of the user's last action."""

from psygnal import Signal


class Status:
    changed = Signal()

    def __init__(self) -> None:
        self.notice, self.is_error = "", False

    def notify(self, text: str, error: bool = False) -> None:
        self.notice, self.is_error = text, error
        self.changed.emit()
