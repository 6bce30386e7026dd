"""The clicks, and the share of pixels that each decides."""

from functools import partial

from magicgui import widgets
from qtpy.QtCore import Qt

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.outputs.layer_data import COUNTER_COLOUR
from napari_mmnn._gui.panels.controls import label, prepare, swatch, with_distinct_texts
from napari_mmnn._gui.panels.panel import Panel

_MOST_LISTED = 200


class ClickList(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._clicks = widgets.Select(name="clicks")
        self._shown = list[tuple[str, str]]()
        native = self._clicks.native
        native.setMinimumHeight(70)
        native.setWordWrap(True)
        native.setSelectionMode(native.SelectionMode.SingleSelection)
        native.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        prepare(self._clicks, "Select a click to go to it.")
        go = self.state.inspection.show_prototype
        native.itemClicked.connect(lambda item: controller.attempt(partial(go, native.row(item))))
        self.add(label("Clicks, and the % of the image that each decides"), self._clicks)
        self.on_refresh(self._show)

    def _show(self) -> None:
        if (rows := self._rows()) != self._shown:
            self._shown = rows
            self._clicks.native.clear()
            items = [(line, k) for k, (line, _) in enumerate(rows)]
            self._clicks.choices = with_distinct_texts(items)
            for k, (_, colour) in enumerate(rows):
                self._clicks.native.item(k).setIcon(swatch(colour))

    def _rows(self) -> list[tuple[str, str]]:
        state = self.state
        model = self.state.training.model
        summary = self.state.inspection.summary.value
        if model is None:
            return []
        spec = model.spec
        rows = []
        for index, prototype in enumerate(spec.prototypes[:_MOST_LISTED]):
            if prototype.click is None:
                break
            share, rival = summary.contributions[index] if summary else (None, None)
            line = "…" if share is None else f"{100 * share:.1f} %"
            line += f"  {spec.title(spec.network[0].names[index])}"
            if (owner := state.inspection.owner(prototype.example)) not in (
                None,
                state.layers.active,
            ):
                line += f" on {state.annotations.images[str(owner)].name}"
            if rival is not None:
                line = f"⚠ {line} looks like {spec.title(spec.network[0].names[rival])}"
            k = prototype.class_id
            rows.append((line, state.annotations.style(k).colour if k else COUNTER_COLOUR))
        if rest := summary and summary.contributions[len(rows) :]:
            rows.append(
                (f"{100 * sum(one.share for one in rest):.1f} %  {len(rest)} other pixels", "gray")
            )
        return rows
