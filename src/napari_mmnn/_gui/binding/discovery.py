"""Which of a viewer's layers belong together."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from napari.layers import Image as ImageLayer
from napari.layers import Labels, Layer, Points

from napari_mmnn._gui.binding.annotated import ROLES, Role
from napari_mmnn._gui.binding.layer_data import Opening
from napari_mmnn._gui.binding.tags import set_tag, tag_of

_left: WeakKeyDictionary[Layer, Opening] = WeakKeyDictionary()


class Group(NamedTuple):
    channels: list[ImageLayer]
    roles: dict[Role, Layer]


def tagged_groups(layers: Sequence[Layer]) -> dict[str, Group]:
    """By token. An original wins over its duplicate, which napari puts above it."""
    groups: dict[str, Group] = {}
    for layer in layers:
        tag = tag_of(layer)
        if not tag.get("token"):
            continue
        channels, roles = groups.setdefault(tag["token"], Group([], {}))
        if isinstance(layer, ImageLayer):
            if all(_channel(layer) != _channel(other) for other in channels):
                channels.append(layer)
                channels.sort(key=_channel)
        elif tag.get("role") in ROLES and isinstance(layer, Points | Labels):
            roles.setdefault(tag["role"], layer)
    return groups


def leave_opening(layer: Layer, opening: Opening) -> None:
    """Not in the layer's metadata, which other plugins write to files."""
    _left[layer] = opening


def take_opening(layers: Sequence[Layer]) -> Opening | None:
    opening = None
    for layer in layers:
        opening = _left.pop(layer, opening)
    for layer in layers:
        if found := tag_of(layer).get("opening"):
            opening = found
            set_tag(layer, opening=None)
    return opening


def channels_with(layer: ImageLayer, free: Sequence[ImageLayer]) -> list[ImageLayer]:
    """napari opens a multichannel file as blended layers from one source; they go together."""
    origin = layer.source.path or layer.source.sample
    siblings = [
        other
        for other in free
        if origin
        and (other.source.path or other.source.sample) == origin
        and other.data.shape == layer.data.shape
        and other.blending != "translucent"
        and not other.rgb
    ]
    return siblings if layer in siblings else [layer]


def _channel(layer: Layer) -> int:
    return int(tag_of(layer).get("channel", 0))
