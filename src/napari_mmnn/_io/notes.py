"""Warnings about a file, which a thread collects and any other caller gets as Python's."""

import warnings
from collections.abc import Callable, Iterable

from napari_mmnn._errors import MmnnWarning

Warn = Callable[[str], object] | None


def give_notes(notes: Iterable[str], warn: Warn = None) -> None:
    for note in notes:
        if warn:
            warn(note)
        else:
            warnings.warn(note, MmnnWarning, stacklevel=3)
