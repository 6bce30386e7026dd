"""Undo and redo."""

from collections.abc import Hashable
from typing import Generic, TypeVar

Step = TypeVar("Step")
_MOST_STEPS = 200


class History(Generic[Step]):
    def __init__(self) -> None:
        self._steps: list[tuple[Hashable, Step]] = []
        self._at = -1

    def can_move(self, by: int) -> bool:
        return 0 <= self._at + by < len(self._steps)

    def record(self, key: Hashable, step: Step) -> None:
        """With the key of the present step, it takes that one's place."""
        if self._steps and key == self._steps[self._at][0]:
            self._steps[self._at] = key, step
        else:
            self._steps = [*self._steps[: self._at + 1], (key, step)][-_MOST_STEPS:]
            self._at = len(self._steps) - 1

    def move(self, by: int) -> Step:
        self._at += by
        return self._steps[self._at][1]
