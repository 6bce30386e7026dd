"""One image's layers, read into the fields of an `AnnotatedImage`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Labels, Points

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.inputs import labels, points, shapes
from napari_mmnn._gui.inputs.image_layers import ImageLayers
from napari_mmnn._gui.inputs.registry import Created, Registry, id_of
from napari_mmnn._gui.inputs.subscriptions import Subscriptions
from napari_mmnn._gui.state.annotations import Reading
from napari_mmnn._gui.state.layer_choices import LayerGroup, Role
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._image.view import Image
from napari_mmnn._project.annotated_image import AnnotatedImage

_TRANSFORMS = "scale translate rotate shear affine units"
_QUICK_READ = 2**22


class GroupReader:
    """Calls `changed` whenever one of the layers does. `new_class` is that of a new prototype."""

    def __init__(
        self,
        registry: Registry,
        group: LayerGroup,
        changed: Callable[[], None],
        new_class: Callable[[], int],
    ) -> None:
        self.group = group
        self.image = ImageLayers(registry, group)
        self.layers: dict[Role, Any] = {r: registry.find(id_) for r, id_ in group.roles.items()}
        self.subscriptions = Subscriptions()
        self.clicks: list[tuple[Points, int]] = []  # the layer and row of each click in use
        self._registry = registry
        self._changed = changed
        self._new_class = new_class
        self._reading: Reading | str | None = None
        self._painted: dict[Role, labels.Painted] = {}
        self._stale = set(self.layers)
        self._seen: dict[str, object] = {}
        listen = self.subscriptions.add
        for layer in self.image.layers:
            listen(layer, f"data axis_labels {_TRANSFORMS}", self._on_image)
            listen(layer, "name", self._on_change)
            listen(layer, "set_data", self._on_redraw)
        for role, layer in self.layers.items():
            if isinstance(layer, Labels):
                listen(layer, f"data paint {_TRANSFORMS}", partial(self._on_paint, role))
            else:
                listen(layer, "data", self._on_marks)
                listen(layer, f"features {_TRANSFORMS}", self._on_change)
            listen(layer, "set_data", self._on_redraw)

    @property
    def unread(self) -> bool:
        return self._reading is None

    def read(self) -> Reading | str:
        """Or why the layers cannot be read. It is the same object until they change."""
        if self._reading is None:
            try:
                self._reading = self._read()
            except MmnnError as error:
                self._reading = str(error)
        return self._reading

    def with_click(
        self, annotated: AnnotatedImage, role: Role, position: Sequence[float]
    ) -> AnnotatedImage | None:
        """What will be read once napari has added a point at a position in the viewer."""
        if role not in self.layers:
            return None
        layer = self.layers[role]
        wanted = role == "prototypes"
        fill = self.image.from_viewer(self._registry.viewer.dims.point)
        place = self.image.pixels_of(layer, np.atleast_2d(layer.world_to_data(position)), fill)
        at = sum(held is layer for held, _ in self.clicks) if wanted else len(annotated.points)
        at = min(at, len(annotated.points))
        return replace(
            annotated,
            points=np.insert(annotated.points, at, place, axis=0),
            classes=np.insert(annotated.classes, at, self._new_class() if wanted else 0),
        )

    def with_stroke(self, annotated: AnnotatedImage) -> AnnotatedImage | None:
        """What will be read if the stroke ends here; None where looking would hold the brush up."""
        layer = self.layers.get("gold standard")
        before = annotated.paint
        if layer is None or not isinstance(layer.data, np.ndarray) or layer.data.size > _QUICK_READ:
            return None
        with suppress(MmnnError):  # it is reported when the stroke ends
            gold = labels.read(layer, self.image, annotated.image, before, part=False)
            keys = {**annotated.layer_keys, "paint": gold.key}
            return replace(annotated, paint=gold.data, corner=gold.corner, layer_keys=keys)
        return None

    def _read(self) -> Reading:
        fields = self.image.fields()
        contents = dict[str, Any]()
        view = fields["image"]
        self.clicks = []
        warning = ""
        places: list[Any] = [np.empty((0, len(view.label_axes)))]
        classes: list[Any] = [np.empty(0, np.int64)]
        for role in ("prototypes", "counter-prototypes"):
            if layer := self.layers.get(role):
                self._seen[id_of(layer)] = len(layer.data)
                contents[role] = layer.data.copy(), layer.features.copy()
                pixels = points.pixels_of(layer, self.image, self._registry)
                nearest = np.floor(pixels + 0.5)
                inside = ((nearest >= 0) & (nearest < view.label_shape)).all(axis=1)
                self.clicks += [(layer, row) for row in np.flatnonzero(inside).tolist()]
                places.append(pixels[inside])
                if role == "prototypes":
                    classes.append(points.classes_of(layer)[inside])
                else:
                    classes.append(np.zeros(inside.sum(), np.int64))
                if not inside.all():
                    warning = (
                        f"{(~inside).sum():,} point(s) of {layer.name!r} are outside the image "
                        "and are ignored. Move or delete them with napari's select tool."
                    )
        gold, given, mask = (
            self._labels(role, view) for role in ("gold standard", "given objects", "regions")
        )
        if isinstance(gold.data, SparseArray | None):
            contents["gold standard"] = gold.data
        if given.data is None and "given objects" in self.layers:  # that tool found nothing
            given = labels.Painted(SparseArray(view.label_shape, np.int32), key="blank")
        given_classes = labels.outline_classes(self.layers.get("given objects"))
        if given_classes is not None:
            given = given._replace(key=(given.key, tuple(given_classes.items())))
        drawn = None if isinstance(x := self.layers.get("regions"), Labels) else x
        fields |= {
            "points": np.vstack(places),
            "classes": np.concatenate(classes),
            "paint": gold.data,
            "corner": gold.corner,
            "holds_classes": self.group.roles.get("gold standard") in self._registry.class_ids,
            "regions": shapes.regions_of(drawn, self.image, view.label_axes) if drawn else (),
            "region_mask": _whole(mask, view),
            "given_objects": _whole(given, view),
            "given_classes": given_classes,
            "layer_keys": {"paint": gold.key, "mask": mask.key, "given": given.key},
        }
        return Reading(fields, contents, warning)

    def _labels(self, role: Role, view: Image) -> labels.Painted:
        layer = self.layers.get(role)
        before = self._painted.get(role, labels.Painted())
        if role in self._stale and isinstance(layer, Labels):
            part = bool(self._registry.created.get(id_of(layer), Created()).corner)
            self._painted[role] = labels.read(layer, self.image, view, before.data, part)
            self._stale.discard(role)
        return self._painted.get(role, before)

    def _on_change(self, _event: Any = None) -> None:
        self._reading = None
        self._changed()

    def _on_paint(self, role: Role, _event: Any = None) -> None:
        self._stale.add(role)
        self._on_change()

    def _on_image(self, _event: Any = None) -> None:
        self.image.touch()
        self._stale = set(self.layers)
        self._on_change()

    def _on_marks(self, event: Any) -> None:
        layer = event.source
        rows = list(event.data_indices)
        action = str(event.action)
        # napari counts from the end for what was just added one by one.
        if action == "added" and max(rows, default=0) < 0:
            if layer is self.layers.get("prototypes"):
                points.set_feature(layer, points.CLASS, rows, self._new_class(), 1)
            elif layer is self.layers.get("regions") and id_of(layer) in self._registry.created:
                taken = set(event.source.features[shapes.NAME][:-1])
                names = (f"region {k}" for k in range(1, len(taken) + 2))
                fresh = next(name for name in names if name not in taken)
                points.set_feature(layer, shapes.NAME, [-1], fresh, "")
        if not action.endswith("ing"):
            self._on_change()

    def _on_redraw(self, event: Any) -> None:
        """Pasting, an edit in place and napari's undo show only as a redraw of the same slice."""
        layer = event.source
        dims = self._registry.viewer.dims
        if isinstance(layer, Points):
            if len(layer.data) != self._seen.get(id_of(layer)):
                self._on_change()
            return
        shown = dims.point, dims.order, dims.ndisplay, layer.visible
        moved = self._seen.get(id_of(layer), shown) != shown
        self._seen[id_of(layer)] = shown
        if not moved and not layer.multiscale:
            if isinstance(layer, Labels):
                self._on_paint(next(role for role, held in self.layers.items() if held is layer))
            elif isinstance(layer.data, np.ndarray):
                self.image.touch()
                self._on_change()


def _whole(painted: labels.Painted, view: Image) -> Any:
    if not painted.corner:
        return painted.data
    whole = SparseArray(view.label_shape, painted.data.dtype)
    ends = np.add(painted.corner, painted.data.shape)
    whole[tuple(map(slice, painted.corner, ends))] = np.asarray(painted.data)
    return whole
