"""`Checker`: the one way to ask, record and pool, which both kinds of check follow."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

import numpy as np

from napari_mmnn._checks.record import Record
from napari_mmnn._errors import MmnnError

if TYPE_CHECKING:
    import pandas as pd

RecordType = TypeVar("RecordType", bound=Record)
QuestionType = TypeVar("QuestionType")


class Checker(ABC, Generic[RecordType, QuestionType]):
    """Asks one question after another, each chosen in the light of the answers so far.

    All the state is in `record`, which is replaced and never changed. Equal records ask the same
    questions and give the same tables, so saving the record saves the check.
    """

    kind: ClassVar[str]
    """The check's name in a folder of results, and that of its table."""

    def __init__(self, record: RecordType) -> None:
        self.record = record

    @property
    @abstractmethod
    def question(self) -> QuestionType | None:
        """What to ask now. None once there is nothing left to ask."""

    @property
    @abstractmethod
    def answered(self) -> int:
        """The number of answers, "can't tell" included."""

    @abstractmethod
    def answer(self, given: object) -> None:
        """Record the answer to `question`. None means "can't tell"."""

    @abstractmethod
    def take_back(self) -> None:
        """Forget the last answer, if there is one. Its question is asked again."""

    @abstractmethod
    def table(self) -> "pd.DataFrame":
        """The corrected numbers and their 95 % intervals, by image, region and time point."""

    @abstractmethod
    def pooled(self) -> "pd.DataFrame":
        """The same for all images and time points together, by region name."""

    @abstractmethod
    def by_group(self, groups: Mapping[str, str]) -> "pd.DataFrame":
        """The same for each group of images. `groups` has each image's group by its title."""

    @abstractmethod
    def sentences(self, table: "pd.DataFrame") -> list[str]:
        """The rows of `pooled` or of `by_group` in words."""

    @abstractmethod
    def warnings(self) -> list[str]:
        """What the user must be told along with the tables."""

    def ask_until(self, goal: int, ask: Callable[[QuestionType], object]) -> None:
        """Ask until there are `goal` answers. Ctrl-C stops early and keeps the answers."""
        with suppress(KeyboardInterrupt):
            while self.answered < goal and (question := self.question) is not None:
                self.answer(ask(question))


def checked_seed(seed: object) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise MmnnError(f"The seed {seed!r} is not valid: give a whole number from 0 up.")
    return int(seed)


def evenly_spread(seed: int, number: int) -> float:
    """The `number`-th term of a sequence that fills [0, 1) evenly, however early it is cut off.

    It is the golden-ratio sequence ``(start + 0.618… × number) mod 1`` with a random start: a
    systematic sample whose size need not be known in advance.
    """
    start = np.random.default_rng(seed).random()
    return float((start + number * (5**0.5 - 1) / 2) % 1)
