"""Limits on the objects' measurements."""

from functools import partial

from magicgui import widgets

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import Items, prepare, row
from napari_mmnn._gui.panels.panel import Panel, unless

_NO_MEASURES = ("object", "class", "t", "parent", "region", "label", "decided by", "likeness")


class LimitsPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._column = ""
        self._class_id = 0
        self._ends = [widgets.LineEdit(name=name) for name in ("least", "most")]
        for end in self._ends:
            end.native.setPlaceholderText(end.name)
            prepare(end, "Leave it empty for no limit.")
        counted = unless(lambda: self.state.counting.value, "Press 'Count objects' first.")
        column = self.choice(
            "limit",
            "A column of the table.",
            self._columns,
            partial(setattr, self, "_column"),
            counted,
        )
        of_class = self.choice(
            "limit_class",
            "The class that the limit is for.",
            self._classes,
            partial(setattr, self, "_class_id"),
        )
        apply = self.button(
            "Apply", "Count only the objects within these limits.", self._apply, counted
        )
        self.add(
            row("Limit", column),
            self.shown_if(lambda: len(self._class_names()) > 1, row("For", of_class)),
            row(*self._ends, apply),
            self.ticks("limits", self._limits, lambda name, _: self._set(name, None, None)),
        )

    def _columns(self) -> tuple[Items, str]:
        counted = self.state.counting.value
        numeric = counted.table.select_dtypes("number") if counted else ()
        names = [name for name in numeric if name not in _NO_MEASURES]
        if self._column not in names:
            self._column = next(iter(names), "")
        return [(name, name) for name in names], self._column

    def _class_names(self) -> dict[int, str]:
        if not (counted := self.state.counting.value):
            return {}
        counts = counted.counts
        return dict(zip(counts["class"].tolist(), counts["class name"], strict=True))

    def _classes(self) -> tuple[Items, int]:
        names = self._class_names()
        if self._class_id not in names or len(names) < 2:
            self._class_id = 0
        return [("all classes", 0), *((name, k) for k, name in names.items())], self._class_id

    def _limits(self) -> tuple[Items, list[str]]:
        limits = self.state.counting.settings.limits
        items = []
        for name, (least, most) in limits.items():
            ends = [f"{sign} {at:g}" for sign, at in (("≥", least), ("≤", most)) if at is not None]
            items.append((f"{name} {', '.join(ends)}", name))
        return items, list(limits)

    def _apply(self) -> None:
        try:
            ends = [float(end.value) if end.value.strip() else None for end in self._ends]
        except ValueError:
            raise MmnnError("A limit must be a number such as 12.5, or empty.") from None
        prefix = f"class {self._class_id}: " if self._class_id else ""
        self._set(prefix + self._column, *ends)

    def _set(self, name: str, *ends: float | None) -> None:
        limits = self.state.counting.settings.limits | {name: ends}
        self.state.counting.change_settings(
            limits={k: v for k, v in limits.items() if v != (None, None)}
        )
