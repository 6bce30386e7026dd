"""The viewer's layers and view, read into the state."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_mmnn._gui.inputs.group_reader import GroupReader
from napari_mmnn._gui.inputs.registry import Created, Registry, id_of
from napari_mmnn._gui.state.arrival import KEY, Arrival, Tag
from napari_mmnn._gui.state.deletions import deletion_warnings
from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._gui.state.layer_choices import LayerGroup
from napari_mmnn._gui.state.view import Pixel


class ViewerReader:
    def __init__(self, registry: Registry, state: DockState, changed: Callable[[], None]) -> None:
        self._registry = registry
        self._viewer = registry.viewer
        self._state = state
        self._reader_for = partial(
            GroupReader, registry, changed=changed, new_class=lambda: state.annotations.active_class
        )
        self.groups: dict[str, GroupReader] = {}
        self._complete = True  # nothing more will come of what arrived before a dock was open

    @property
    def active(self) -> GroupReader | None:
        return self.groups.get(self._state.layers.active or "")

    @property
    def unread(self) -> bool:
        return any(reader.unread for reader in self.groups.values())

    def read(self) -> None:
        arrived = self._adopt_arrivals()
        layers = self._state.layers
        present = (self._registry.info(x) for x in self._viewer.layers if not tag_of(x))
        remaining = {info.id: info for info in present if info}
        for warning in deletion_warnings(layers, self._state.annotations.images, remaining):
            self._state.status.notify_after_update(warning)
        layers.follow(list(remaining.values()))
        for id_, reader in list(self.groups.items()):
            if layers.groups.get(id_) != reader.group:
                self.groups.pop(id_).subscriptions.clear()
        for id_ in layers.groups.keys() - self.groups.keys():
            self.groups[id_] = self._reader_for(layers.groups[id_])
        self._state.annotations.read({id_: self.groups[id_].read() for id_ in layers.groups})
        self._state.view.look_at(self.active.image.in_view() if self.active else ())
        for arrival, ids, lost in arrived:
            self._state.files.take_in(arrival, ids, lost)

    def close(self) -> None:
        while self.groups:
            self.groups.popitem()[1].subscriptions.clear()
        self._complete = True

    def pixel_at(self, position: Sequence[float]) -> Pixel | None:
        """The pixel along T, Z, Y and X at a position in the viewer, if it is on the image."""
        annotated = self._state.annotations.image
        reader = self.active
        if not (annotated and reader):
            return None
        place = reader.image.pixels(reader.image.from_viewer(position))
        pixel = annotated.image.to_grid(np.floor(place + 0.5).astype(int))[0]
        inside = (pixel >= 0).all() and (pixel < annotated.image.grid).all()
        return tuple(pixel.tolist()) if inside else None

    def _adopt_arrivals(self) -> list[tuple[Arrival, dict[int, str], dict[int, frozenset[str]]]]:
        """Makes groups of the layers of projects, samples and files, once all of them are there."""
        tagged = [(tag, layer) for layer in self._viewer.layers if (tag := tag_of(layer))]
        ready = dict.fromkeys(tag.arrival for tag, _ in tagged if tag.last or self._complete)
        self._complete = False
        adopted = []
        for arrival in ready:
            ids = {}
            lost = {}
            for index, image in enumerate(arrival.project.images):
                of_image = [(t, x) for t, x in tagged if t.arrival is arrival and t.image == index]
                group = self._adopt(of_image, image)
                if group.channels:
                    ids[index] = self._state.layers.add_group(replace(group, sample=arrival.sample))
                elif image.missing:
                    lost[index] = frozenset(group.roles.values())
            adopted.append((arrival, ids, lost))
        return adopted

    def _adopt(self, tagged: Sequence[tuple[Tag, Any]], image: Any) -> LayerGroup:
        registry = self._registry
        held = dict[Any, str]()
        for tag, layer in tagged:
            layer.metadata = {key: value for key, value in layer.metadata.items() if key != KEY}
            id_ = held.setdefault(tag.part, id_of(layer))  # an original is below its duplicate
            self._state.layers.leave_alone(filter(None, [registry.info(layer)]))
            if isinstance(tag.part, str):
                part = tag.part == "gold standard" and image.paint.shape != image.image.label_shape
                corner = image.image.to_grid(np.array([image.corner or 0]))[0] if part else ()
                registry.created[id_] = Created(tuple(map(int, corner)))
                registry.class_ids |= {id_} if image.holds_classes else set()
            elif image.sources:
                # Two channels that look alike must not be taken for each other.
                source = image.sources[0].changed(channel=image.sources[0].channel or tag.part)
                if len(image.sources) > 1:
                    source = image.sources[tag.part]
                registry.sources[id_] = source
        channels = tuple(held.pop(k) for k in sorted(k for k in held if isinstance(k, int)))
        return LayerGroup(channels, held, image.image.label_axes, image.typed_spacing)


def tag_of(layer: Any) -> Tag | None:
    tag = layer.metadata.get(KEY)
    return tag if isinstance(tag, Tag) else None
