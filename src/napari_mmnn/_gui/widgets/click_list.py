"""The clicks, with what each contributes."""

from collections.abc import Sequence

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.binding.points import COUNTER_COLOUR
from napari_mmnn._gui.state.session import default_style
from napari_mmnn._gui.widgets.common import Panel, explain, swatch, text
from napari_mmnn._inspection.clicks import Contribution
from napari_mmnn._model.spec import ModelSpec


def prototype_title(spec: ModelSpec, index: int) -> str:
    return spec.title(spec.network[0].names[index])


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
        self.add(text("Clicks, and the share of pixels that each decides"))
        self.add(self.list)

    def refresh(self) -> None:
        model, found = self.session.model, self.plugin.insights.summary.contributions
        if model and not found:
            return  # the old rows stay for the moment that the new ones take
        rows = self._rows(model.spec, found) if model else []
        if rows != self._shown:
            self._shown = rows
            self.list.clear()
            for line, colour in rows:
                self.list.addItem(QListWidgetItem(swatch(colour), line))

    def _rows(self, spec: ModelSpec, found: Sequence[Contribution]) -> list[tuple[str, str]]:
        rows, painted = [], 0.0
        for index, (prototype, (share, rival)) in enumerate(
            zip(spec.prototypes, found, strict=True)
        ):
            if prototype.click is None:
                painted += share
                continue
            line = f"{100 * share:.1f} %  {prototype_title(spec, index)}"
            owner = self.bench.owner(prototype.example)
            if owner and owner is not self.bench.active:
                line += f" on {owner.image.layer.name}"
            if rival is not None:
                line = f"⚠ {line} looks like {prototype_title(spec, rival)}"
            class_id = prototype.class_id
            style = self.session.project.classes.get(class_id) or default_style(class_id)
            rows.append((line, style.colour if class_id else COUNTER_COLOUR))
        if others := len(found) - len(rows):
            rows.append((f"{100 * painted:.1f} %  {others} pixels of the gold standard", "gray"))
        return rows

    def _go(self, item: QListWidgetItem) -> None:
        self.attempt(lambda: self.plugin.pointer.show_prototype(self.list.row(item)))
