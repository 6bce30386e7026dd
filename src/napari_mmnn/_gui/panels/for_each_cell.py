"""What else is measured for each object: a ring, the objects inside it, and its length."""

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import Items, row
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.state.cell_layers import CELL_LAYER

FIELDS = {"ring": "Ring width (pixels)", "skeleton": "Length, width and branch points"}
_LAYER_OF = {"ring": "rings", "skeleton": "skeletons", "inside": "children"}


class ForEachCellPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._child = 0
        has_two_classes = unless(
            lambda: len(self._classes()) > 1, "Mark a second class first, such as foci in nuclei."
        )
        child = self.choice(
            "child_class",
            "The class of the inner objects, such as foci.",
            self._children,
            self._choose_child,
            has_two_classes,
        )
        parent = self.choice(
            "parent_class",
            "The class of the objects that hold them, such as nuclei.",
            self._parents,
            self._choose_parent,
            has_two_classes,
        )
        self.add(
            self.form(lambda: self.state.counting.settings, self._change, FIELDS),
            row(child, "inside", parent),
            self.ticks("cell_layers", self._layers, self.state.display.show),
        )

    def _change(self, **values: object) -> None:
        """What is turned on is also shown, so that the user sees what is measured."""
        self.state.counting.change_settings(**values)
        for name, value in values.items():
            self.state.display.show(CELL_LAYER + _LAYER_OF[name], bool(value))

    def _classes(self) -> dict[int, str]:
        """The model's, those of another tool's objects, and any that `inside` still names."""
        counting = self.state.counting
        inside = counting.settings.inside
        names = {k: f"class {k}" for k in (*inside, *inside.values())}
        if model := self.state.training.model:
            names |= {k: model.spec.class_name(k) for k in model.spec.decision.classes}
        if counted := counting.value:
            counts = counted.counts
            names |= dict(zip(counts["class"].tolist(), counts["class name"], strict=True))
        return dict(sorted(names.items()))

    def _children(self) -> tuple[Items, int]:
        classes = self._classes()
        if self._child not in classes or len(classes) < 2:
            self._child = 0
        return [(name, k) for k, name in classes.items()], self._shown_child()

    def _shown_child(self) -> int:
        inside = self.state.counting.settings.inside
        return self._child or max(inside or self._classes(), default=0)

    def _choose_child(self, class_id: int) -> None:
        self._child = class_id
        self.refresh()

    def _parents(self) -> tuple[Items, int]:
        child = self._shown_child()
        others = [(name, k) for k, name in self._classes().items() if k != child]
        return [("nothing", 0), *others], self.state.counting.settings.inside.get(child, 0)

    def _choose_parent(self, class_id: int) -> None:
        self._child = self._shown_child()
        inside = self.state.counting.settings.inside | {self._child: class_id}
        self._change(inside={child: parent for child, parent in inside.items() if parent})

    def _layers(self) -> tuple[Items, list[str]]:
        display = self.state.display
        names = [name for name in display.maps if name.startswith(CELL_LAYER)]
        items = [(f"Show the {display.maps[name].title}", name) for name in names]
        return items, [name for name in names if display.is_on(name)]
