"""The viewer's images with their annotations, and which of them is on show."""

from collections.abc import Callable
from typing import Any
from weakref import WeakSet

from napari.components import ViewerModel
from napari.layers import Image as ImageLayer
from napari.layers import Layer

from napari_mmnn._gui.binding.annotated import Annotated
from napari_mmnn._gui.binding.bound_image import BoundImage
from napari_mmnn._gui.binding.discovery import channels_with, tagged_groups
from napari_mmnn._gui.binding.tags import is_output, tag_of
from napari_mmnn._gui.state.session import Session


class Shelf:
    """`changed` is called whenever a layer of any of the `images` is."""

    def __init__(self, viewer: ViewerModel, session: Session, changed: Callable[[], None]) -> None:
        self.viewer, self.session, self._changed = viewer, session, changed
        self.images: list[Annotated] = []
        self.active: Annotated | None = None
        self._seen = WeakSet(self.choices(ImageLayer))

    def update(self) -> bool:
        """Follow the layer list. True if the user has just opened the image now on show."""
        self._drop_removed()
        self._adopt_tagged()
        opened = self._follow_new_image()
        if self.active is None and (images := self.choices(ImageLayer)):
            self.activate(self.images[-1] if self.images else self.bind(images[0]))
        return opened

    def choices(self, kind: type[Layer]) -> list[Any]:
        return [
            layer
            for layer in self.viewer.layers
            if isinstance(layer, kind) and not is_output(layer)
        ]

    def bind(self, layer: ImageLayer) -> Annotated:
        taken = [held for annotated in self.images for held in annotated.image.layers]
        free = [other for other in self.choices(ImageLayer) if other not in taken]
        image = BoundImage(channels_with(layer, free))
        image.follow_file_order()
        return self._add(image)

    def _add(self, image: BoundImage) -> Annotated:
        self.images.append(
            Annotated(self.viewer, image, self._changed, lambda: self.session.active_class)
        )
        return self.images[-1]

    def activate(self, annotated: Annotated) -> None:
        """Images lie on top of each other, so only one and its annotations are left visible."""
        before, self.active = self.active, annotated
        if before is annotated:
            return
        if before and before.is_sample:
            self.session.leave_sample()
        if annotated.is_sample:
            self.session.enter_sample()
        for other in self.images:
            if other is not annotated:
                other.hide()
        annotated.reveal()
        selection = self.viewer.layers.selection
        if selection.active is not None and not selection.active.visible:
            selection.active = annotated.layers.get("prototypes") or annotated.image.layer
        above = list(self.viewer.layers)[self.viewer.layers.index(annotated.image.layer) :]
        for layer in self.choices(ImageLayer) if before else ():
            if (
                layer in above
                and layer not in annotated.image.layers
                and layer.blending != "additive"
            ):
                layer.visible = False

    def forget(self, annotated: Annotated) -> None:
        annotated.disconnect()
        self.images.remove(annotated)
        if annotated is self.active:
            self.active = None
            if annotated.is_sample:
                self.session.leave_sample()

    def _drop_removed(self) -> None:
        present = {id(layer) for layer in self.viewer.layers}
        for annotated in list(self.images):
            channels = [layer for layer in annotated.image.layers if id(layer) in present]
            if not channels:
                self.forget(annotated)
                continue
            if len(channels) < len(annotated.image.layers):
                annotated.image.set_layers(channels)
                annotated.connect()
            for role in [r for r, layer in annotated.layers.items() if id(layer) not in present]:
                annotated.assign(role, None)

    def _follow_new_image(self) -> bool:
        """An image that the user opens covers the last one, so clicks are meant for it.

        One that a filter made is more likely a channel to be, and is left for them to choose.
        """
        bound = [layer for annotated in self.images for layer in annotated.image.layers]
        present = self.choices(ImageLayer)
        new = [x for x in present if x not in self._seen and x not in bound and x.visible]
        self._seen.update(present)
        if self.active is None:
            return False
        new = [x for x in new if x.source.path or x.source.sample or self.active.is_sample]
        if new:
            self.activate(self.bind(new[-1]))
        return bool(new)

    def _adopt_tagged(self) -> None:
        """Layers of a sample, of a project, or of a dock that was closed."""
        layers = self.choices(Layer)
        for token, (channels, roles) in tagged_groups(layers).items():
            annotated = next((a for a in self.images if a.image.token == token), None)
            if annotated is None and channels:
                annotated = self._add(BoundImage(channels, token))
                self.activate(annotated)
            elif annotated is not None:
                # napari may let a sync in between two of the layers that it is adding.
                roles = {role: x for role, x in roles.items() if tag_of(x).get("arriving")}
                if late := [x for x in channels if tag_of(x).get("arriving")]:
                    annotated.image.set_layers([*annotated.image.layers, *late])
                    annotated.connect()
            if annotated is not None and roles:
                for role, layer in roles.items():
                    annotated.assign(role, layer)
                annotated.forget_history()
