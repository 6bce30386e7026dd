"""What the mouse does next, and where the view is."""

from typing import Literal

import numpy as np
from napari.layers import Labels

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding.annotated import ROLES, Annotated, Role
from napari_mmnn._gui.binding.tags import set_tag
from napari_mmnn._gui.binding.workbench import Workbench
from napari_mmnn._project.project import BACKGROUND_PAINT

Tool = Literal["prototype", "counter-prototype", "paint", "paint background"]
_ROLE_OF: dict[Tool, Role] = {
    "prototype": "prototypes",
    "counter-prototype": "counter-prototypes",
    "paint": "gold standard",
    "paint background": "gold standard",
}


class Pointer:
    def __init__(self, bench: Workbench) -> None:
        self.bench, self.viewer, self.session = bench, bench.viewer, bench.session

    def create_layers(self) -> None:
        if self.bench.active:
            for role in reversed(ROLES):
                self.bench.active.create(role)
            self.use("prototype")

    def use(self, tool: Tool) -> None:
        if self.bench.active is None:
            return
        role = _ROLE_OF[tool]
        layer = self.bench.active.create(role)
        if role == "gold standard":
            label = self.session.active_class if tool == "paint" else BACKGROUND_PAINT
            if label > np.iinfo(layer.dtype).max:
                self._widen(layer, label)
            layer.selected_label = label
            if not self.bench.active.painted.ids:
                set_tag(layer, holds_classes=True)
        layer.visible = True
        self.viewer.layers.selection.active = layer
        layer.mode = "paint" if role == "gold standard" else "add"

    def _widen(self, layer: Labels, label: int) -> None:
        """A wider copy of a layer on disk would no longer be written to its file."""
        if not isinstance(layer.data, np.ndarray):
            raise MmnnError(
                f"The {layer.dtype} labels of {layer.name!r} cannot hold {label}: store them as "
                "uint16, or set 'Unpainted is' to background."
            )
        layer.data = layer.data.astype(np.promote_types(layer.dtype, np.uint16))
        self.bench.sync()
        self.session.notify(f"{layer.name!r} is now {layer.dtype}, so that it can hold {label}.")

    @property
    def tool(self) -> Tool | None:
        layer = self.viewer.layers.selection.active
        held = self.bench.active.layers if self.bench.active else {}
        if layer is None or str(layer.mode) not in ("add", "paint"):
            return None
        if (gold := held.get("gold standard")) and layer is gold:
            return "paint background" if gold.selected_label == BACKGROUND_PAINT else "paint"
        return (
            "prototype"
            if layer is held.get("prototypes")
            else "counter-prototype"
            if layer is held.get("counter-prototypes")
            else None
        )

    def go_to(self, annotated: Annotated, pixel: np.ndarray) -> np.ndarray:
        """Centre the view on a pixel along T, Z, Y and X. Returns its place in the world."""
        if annotated is not self.bench.active:
            self.bench.choose_image(annotated.image.layer)
        image, dims = annotated.image, self.viewer.dims
        world = image.in_viewer(image.view().from_grid(pixel[None]), dims)[0]
        place = np.array(dims.point, float)
        for k, axis in enumerate(image.axes or ""):
            if axis != "C":
                place[k - len(world)] = world[k]
        dims.point = tuple(place)
        self.viewer.scene.camera.center = tuple(place[list(dims.displayed)])
        return place

    def show_prototype(self, index: int) -> None:
        """Go to the pixel that a first-layer neuron stands for, and select its point."""
        model = self.session.model
        prototype = (
            model.spec.prototypes[index] if model and index < len(model.spec.prototypes) else None
        )
        if prototype and (owner := self.bench.owner(prototype.example)):
            self.go_to(owner, np.array(prototype.place))
            if prototype.click is not None and (found := owner.locate(prototype.click)):
                self.viewer.layers.selection.active = found[0]
                found[0].selected_data = {found[1]}
