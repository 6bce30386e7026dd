"""The outcome of the user's last action, and warnings that hold until their cause is gone."""

from psygnal import Signal

# Messages of the library name the options of `fit`. The dock has a control for each of these.
_CONTROLS = {
    "Run `mmnn download` there": "Turn 'Use context' under Train off and on, to get them",
    "(objects=True)": "(tick 'Split touching objects' on the Count tab)",
    "use --names": "set Channels and groups > 'Name pattern' to",
    " (--names)": "",
    " (--metadata)": "",
    "set gold_ids to": "set Train > Optimiser > 'Painted ids are' to",
}


def in_dock_words(text: str) -> str:
    for option, control in _CONTROLS.items():
        text = text.replace(option, control)
    return text


class Status:
    """`notice` stays until the user's next action. `hidden_by` says what covers the result."""

    changed = Signal()

    def __init__(self) -> None:
        self.notice = ""
        self.is_error = False
        self.hidden_by = ""
        self._queued: list[tuple[str, bool]] = []

    def notify(self, text: str, error: bool = False) -> None:
        self.notice = text
        self.is_error = error
        self.changed.emit()

    def notify_after_update(self, text: str, error: bool = True) -> None:
        """For a change that starts a training, which clears any other notice."""
        self._queued.append((text, error))

    def show_queued(self) -> None:
        if self._queued:
            texts, errors = zip(*self._queued, strict=True)
            self.notify(" ".join(texts), any(errors))
            self._queued.clear()
