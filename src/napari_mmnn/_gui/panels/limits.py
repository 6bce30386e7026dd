"""Limits on the objects' measurements."""

from functools import partial
from typing import Any

from magicgui import widgets

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import prepare, row
from napari_mmnn._gui.panels.panel import Panel, unless

_NO_MEASURES = ("object", "class", "t", "region", "label", "decided by", "likeness")


class LimitsPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._column, counting = "", self.state.counting
        self._ends = [widgets.LineEdit(name=name) for name in ("least", "most")]
        for end in self._ends:
            end.native.setPlaceholderText(end.name)
            prepare(end, "Leave it empty for no limit.")
        counted = unless(lambda: counting.value, "Press 'Count objects' first.")
        self.add(
            row(
                "Limit",
                self.choice(
                    "limit",
                    "A column of the table.",
                    self._columns,
                    partial(setattr, self, "_column"),
                    counted,
                ),
            ),
            row(
                *self._ends,
                self.button(
                    "Apply", "Count only the objects within these limits.", self._apply, counted
                ),
            ),
            self.ticks("limits", self._limits, lambda column, _: self._set(column, None, None)),
        )

    def _columns(self) -> tuple[Any, str]:
        counted = self.state.counting.value
        numeric = counted.table.select_dtypes("number") if counted else ()
        names = [name for name in numeric if name not in _NO_MEASURES]
        self._column = self._column if self._column in names else next(iter(names), "")
        return [(name, name) for name in names], self._column

    def _limits(self) -> tuple[Any, Any]:
        limits = self.state.counting.settings.limits
        ends = {
            name: [f"{sign} {at:g}" for sign, at in zip("≥≤", pair, strict=True) if at is not None]
            for name, pair in limits.items()
        }
        return [(f"{name} {', '.join(words)}", name) for name, words in ends.items()], list(limits)

    def _apply(self) -> None:
        try:
            ends = [float(end.value) if end.value.strip() else None for end in self._ends]
        except ValueError:
            raise MmnnError("A limit must be a number such as 12.5, or empty.") from None
        self._set(self._column, *ends)

    def _set(self, column: str, *ends: float | None) -> None:
        limits = self.state.counting.settings.limits | {column: ends}
        self.state.counting.change_settings(
            limits={k: v for k, v in limits.items() if v != (None, None)}
        )
