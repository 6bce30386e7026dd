"""What the user is told when something is wrong."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str]] = ContextVar("collected_warnings")


class MmnnError(ValueError):
    """Bad input. The message names the cause and the remedy, and is fit to show as it is."""


class UnknownAxes(MmnnError):
    """Neither the file nor the shape says which axis is which, so the caller may ask."""


class MmnnWarning(UserWarning):
    """The work goes on, but the result may not be what the user meant."""

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        _collected.get([]).append(str(self))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The texts of the `MmnnWarning`s that this thread gives meanwhile, even repeated ones.

    `warnings.catch_warnings` cannot do this, because it changes the filters of all threads.
    """
    texts: list[str] = []
    token = _collected.set(texts)
    try:
        yield texts
    finally:
        _collected.reset(token)


class Cancelled(Exception):
    """Raised by a progress callback to stop the work that called it."""
