"""The clicks, with what each contributes."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.binding.points import COUNTER_COLOUR
from napari_mmnn._gui.state.session import default_style
from napari_mmnn._gui.widgets.common import Panel, explain, swatch
from napari_mmnn._model.parts import Parts


def prototype_title(parts: Parts, index: int) -> str:
    """The neuron's name, with the user's name for its class."""
    name, class_id = parts.network[0].names[index], parts.prototypes[index].class_id
    return name.replace(f"of class {class_id}", f"of {parts.class_name(class_id)}")


class ClickList(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self.list = QListWidget()
        self.list.setMinimumHeight(90)
        self.list.setWordWrap(True)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        explain(
            self.list,
            "The share of this image's pixels that each click decides. Select one to go to it.",
        )
        self.list.itemClicked.connect(self._go)
        self.list.itemActivated.connect(self._go)
        self._shown: object = None
        self.add(self.list)

    def refresh(self) -> None:
        model, found = self.session.model, self.plugin.insights.summary.contributions
        if model and not found:
            return  # the old rows stay for the moment that the new ones take
        rows = []
        for index, (share, rival) in enumerate(found if model else ()):
            assert model
            parts = model._parts
            prototype = parts.prototypes[index]
            line = f"{100 * share:.1f} %  {prototype_title(parts, index)}"
            if prototype.click is None:
                line += " (from the gold standard)"
            elif rival is not None:
                line = f"⚠ {line} looks like {prototype_title(parts, rival)}"
            style = self.session.project.classes.get(prototype.class_id) or default_style(
                prototype.class_id
            )
            rows.append((line, style.colour if prototype.class_id else COUNTER_COLOUR))
        if rows != self._shown:
            self._shown = rows
            self.list.clear()
            for line, colour in rows:
                self.list.addItem(QListWidgetItem(swatch(colour), line))

    def _go(self, item: QListWidgetItem) -> None:
        self.attempt(lambda: self.bench.show_prototype(self.list.row(item)))
