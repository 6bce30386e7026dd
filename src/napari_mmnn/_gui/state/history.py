"""Undo and redo."""

from typing import Generic, TypeVar

State = TypeVar("State")
_MOST_STEPS = 200


class History(Generic[State]):
    def __init__(self, state: State) -> None:
        self._states, self._at = [state], 0

    @property
    def can_undo(self) -> bool:
        return self._at > 0

    @property
    def can_redo(self) -> bool:
        return self._at < len(self._states) - 1

    def record(self, state: State) -> None:
        if state != self._states[self._at]:
            self._states = [*self._states[: self._at + 1], state][-_MOST_STEPS:]
            self._at = len(self._states) - 1

    def step(self, by: int) -> State:
        self._at = min(max(self._at + by, 0), len(self._states) - 1)
        return self._states[self._at]
