"""What the plugin notes in layers' metadata, so that a dock opened later finds its layers."""

import uuid
from typing import Any

from napari.layers import Layer

KEY = "napari-mmnn"


def tag_of(layer: Layer) -> dict[str, Any]:
    tag = layer.metadata.get(KEY)
    return tag if isinstance(tag, dict) else {}


def set_tag(layer: Layer, **values: Any) -> None:
    # A new dict, because napari may give several layers the same one.
    layer.metadata = {**layer.metadata, KEY: tag_of(layer) | values}


def give_to_user(layer: Layer) -> None:
    """An output that the user paints on becomes theirs, and updates go to a new one."""
    if is_output(layer):
        name = tag_of(layer)["output"]
        layer.metadata = {key: value for key, value in layer.metadata.items() if key != KEY}
        layer.name = f"{name} (edited)"


def is_output(layer: Layer) -> bool:
    """A duplicate of an output carries its tag, but is the user's own."""
    return bool(tag_of(layer).get("id") == str(layer.unique_id) and tag_of(layer).get("output"))


def new_token() -> str:
    return uuid.uuid4().hex
