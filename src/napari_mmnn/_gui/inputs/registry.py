"""The viewer's layers by id, and what the plugin knows of each. Their metadata stays the user's."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer

from napari_mmnn._gui.state.layer_choices import KINDS, LayerInfo
from napari_mmnn._project.sources import Identity, Source


class Created(NamedTuple):
    """An annotation layer that the plugin created. With `corner`, it covers part of the image."""

    corner: tuple[int, ...] = ()


def id_of(layer: Layer) -> str:
    return str(layer.unique_id)


class Registry:
    """`units` has the true units of the images that the plugin opened, whatever napari is told.

    `borrowers` are the layers whose units follow the images'.
    `class_ids` has the Labels layers whose ids are known to be classes, not objects. `slices`
    remembers where a point with fewer dimensions than its image was first seen.
    """

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer = viewer
        self.outputs: set[str] = set()
        self.borrowers: set[str] = set()
        self.class_ids: set[str] = set()
        self.created: dict[str, Created] = {}
        self.sources: dict[str, Source] = {}
        self.identities: dict[str, tuple[Hashable, Identity | None]] = {}
        self.units: dict[str, tuple[Any, ...]] = {}
        self.slices: dict[tuple[Any, ...], np.ndarray] = {}

    def find(self, id_: str | None) -> Any:
        return next((layer for layer in self.viewer.layers if id_of(layer) == id_), None)

    def info(self, layer: Any) -> LayerInfo | None:
        """None for the plugin's outputs, and for kinds of layer that it has no use for."""
        id_ = id_of(layer)
        names = [kind.__name__.lower() for kind in type(layer).__mro__]
        kind = next((kind for kind in KINDS if kind in names), None)
        if kind is None or id_ in self.outputs:
            return None
        if kind != "image":
            return LayerInfo(id_, layer.name, kind)
        origin = self.sources[id_].path if id_ in self.sources else layer.source.path
        return LayerInfo(
            *(id_, layer.name, kind, tuple(layer.data.shape[: layer.ndim]), bool(layer.rgb)),
            *(str(origin or layer.source.sample or ""), str(layer.blending), layer.visible),
        )
