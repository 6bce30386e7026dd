"""The class being marked, and the tools that mark it."""

from functools import partial

from qtpy.QtGui import QColor
from qtpy.QtWidgets import QColorDialog, QInputDialog, QMenu, QPushButton

from napari_mmnn._gui.binding.keys import KEYS
from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.binding.pointer import Tool
from napari_mmnn._gui.binding.points import COUNTER_COLOUR
from napari_mmnn._gui.widgets.common import Panel, explain, require, set_checked, swatch, text

_TOOLS: dict[Tool, tuple[str, str]] = {
    "prototype": ("Prototype", f"Click on what you want. {KEYS['swap']} swaps the two tools."),
    "counter-prototype": (
        "Counter-prototype",
        f"Click on what you do not want. {KEYS['swap']} swaps the two tools.",
    ),
    "paint": ("Paint the class", "Paint the chosen class into the gold standard."),
    "paint background": ("Paint background", "Paint background into the gold standard."),
}


class ToolButtons(Panel):
    """Any of them first adds the layers that are lacking."""

    def __init__(self, plugin: Plugin, *tools: Tool) -> None:
        super().__init__(plugin)
        self.buttons = {
            tool: self.button(*_TOOLS[tool], partial(self._use, tool)) for tool in tools
        }
        self.add(*self.buttons.values())

    def refresh(self) -> None:
        colour = self.session.project.classes[self.session.active_class].colour
        for tool, button in self.buttons.items():
            set_checked(button, self.plugin.pointer.tool == tool)
            button.setIcon(swatch(colour if tool in ("prototype", "paint") else COUNTER_COLOUR))
        reason = (
            "Choose an image first."
            if self.bench.active is None
            else ""
            if self.bench.active.image.axes
            else "Choose the axes first."
        )
        require(reason, *self.buttons.values())

    def _use(self, tool: Tool) -> None:
        if self.bench.active and not self.bench.active.layers:
            self.plugin.pointer.create_layers()
        self.plugin.pointer.use(tool)


class ClassPanel(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self.choice = self.combo(
            f"The class that new prototypes and paint get. {KEYS['class']} goes to the next.",
            plugin.choose_class,
        )
        self.new = self.button("New", "Add a class.", self._add_class)
        self.edit = QPushButton("Edit")
        explain(self.edit, "Change this class's name or colour.")
        menu = QMenu(self.edit)
        menu.addAction("Name…", lambda: self.attempt(self._rename))
        menu.addAction("Colour…", lambda: self.attempt(self._recolour))
        self.edit.setMenu(menu)
        self.add(text("Class", wrap=False), self.choice, self.new, self.edit)

    def refresh(self) -> None:
        classes = self.session.project.classes
        items = [(style.name, k) for k, style in classes.items()]
        self.choice.show_items(
            items, self.session.active_class, [style.colour for style in classes.values()]
        )

    def _add_class(self) -> None:
        taken = self.session.project.classes
        self.plugin.choose_class(next(k for k in range(1, len(taken) + 2) if k not in taken))

    def _rename(self) -> None:
        class_id = self.session.active_class
        name, accepted = QInputDialog.getText(
            self, "Class name", "Name", text=self.session.project.classes[class_id].name
        )
        if accepted and name.strip():
            self.session.style_class(class_id, name=name.strip())

    def _recolour(self) -> None:
        class_id = self.session.active_class
        colour = QColorDialog.getColor(QColor(self.session.project.classes[class_id].colour), self)
        if colour.isValid():
            self.session.style_class(class_id, colour=colour.name())
