"""Classing objects by a few examples."""

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.controls import row
from napari_mmnn._gui.panels.panel import Panel, unless


class ObjectClassesPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        counting = self.state.counting
        counted = unless(lambda: counting.value, "Press 'Count objects' first.")
        self.append(
            row(
                self.choice(
                    "kind",
                    "The class that a click gives.",
                    lambda: (
                        [(k, k) for k in counting.kinds],
                        counting.kind or next(iter(counting.kinds), None),
                    ),
                    self._choose,
                    counted,
                ),
                self.button(
                    "New class",
                    "Such as 'positive' or 'negative'.",
                    lambda: self._choose(dialogs.ask_for_text(self, "The name of the class")),
                    counted,
                ),
                self.tool(
                    "classify",
                    "Mark",
                    "Click on objects of this class.",
                    lambda: counted() or ("" if counting.kinds else "Add a class first."),
                ),
            )
        )
        self.append(self.text("decided", self._decided))

    def _choose(self, kind: str) -> None:
        if kind:
            self.state.counting.choose(kind=kind)
            self.state.view.choose_tool("classify")

    def _decided(self) -> str:
        counted = self.state.counting.value
        number = self.state.counting.selected
        if not (counted and counted.classes and number):
            return ""
        measured = counted.table.loc[number]
        if not measured["decided by"]:
            return ""
        y, x = counted.classes.examples[measured["decided by"] - 1].place[2:]
        example = f"example {measured['decided by']} at y {y:.0f}, x {x:.0f}"
        return f"Object {number} is {measured['object class']}, like {example}."
