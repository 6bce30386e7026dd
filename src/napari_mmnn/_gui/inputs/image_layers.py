"""One image layer, or several as channels, seen as an `Image`."""

import math
import re
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.inputs import geometry
from napari_mmnn._gui.inputs.registry import Registry, id_of
from napari_mmnn._gui.state.layer_choices import LayerGroup
from napari_mmnn._image.channels import Channels
from napari_mmnn._image.tiles import SMALL_BYTES
from napari_mmnn._image.view import GRID_AXES, Box, as_image, checked_axes, rearrange
from napari_mmnn._project.sources import Identity, Source, identify


class ImageLayers:
    """`axes` names the first layer's own dimensions, which leave out those of RGB."""

    def __init__(self, registry: Registry, group: LayerGroup) -> None:
        self._registry = registry
        self._group = group
        self._dims = registry.viewer.dims
        self.layers = [registry.find(id_) for id_ in group.channels]
        self.layer = self.layers[0]
        self.touch()
        if self._one_file():  # a batch reads a file's channels in its order
            self.layers.sort(key=lambda layer: self._file(layer).source.channel or 0)

    def touch(self) -> None:
        """The pixels may have changed."""
        self._prints: dict[str, Hashable] = {}
        self._version = uuid.uuid4()
        said = self._group.axes
        self.axes = said if said and len(said) == self.layer.ndim else None
        self.axes = self.axes or self._stated_axes()

    def fields(self) -> dict[str, Any]:
        """Those of an `AnnotatedImage` that tell of the image itself."""
        if self.axes is None:
            raise MmnnError(
                f"Say what the axes of this image are, in the order of its shape {self._shape}: "
                "channels (C), slices (Z) and time points (T) are treated differently."
            )
        if ("C" in self.axes) + self.layer.rgb + (len(self.layers) > 1) > 1:
            raise MmnnError("This image already has channels: use one layer, or axes without C.")
        axes = "C" * (len(self.layers) > 1) + self.axes + "C" * self.layer.rgb
        pyramids = zip(*(x.data if x.multiscale else [x.data] for x in self.layers), strict=False)
        data, *coarser = (Channels(level) if len(level) > 1 else level[0] for level in pyramids)
        small = math.prod(data.shape) * data.dtype.itemsize <= SMALL_BYTES and all(
            isinstance(geometry.finest(layer), np.ndarray) for layer in self.layers
        )
        if small:
            self._prints.clear()  # an edit in place sends no event
        prints = tuple(map(self._print, self.layers))
        (spacing, unit) = self._calibration()
        # A file's pixels need not be read again at every click, to see whether they have changed.
        sources = self._sources()
        on_disk = sources and not any(
            isinstance(geometry.finest(x), np.ndarray) for x in self.layers
        )
        content = prints if small else self._version if on_disk else None
        image = replace(as_image(data, axes, spacing), unit=unit, content=content)
        image = replace(image, channels=self._channel_names(image.channel_count))
        units = [u.__class__("µm") if u.is_compatible_with("µm") else u for u in self.layer.units]
        return {
            "name": self.layer.name,
            "image": image,
            "levels": [image.like(level, axes) for level in coarser],
            "sources": sources,
            "world": self.label_to_world(units),
            "typed_spacing": self._group.spacing,
            "key": (prints, axes, tuple(spacing.items()), unit, image.channels),
        }

    def pixels_of(self, layer: Any, data: np.ndarray, fill: Any = 0) -> np.ndarray:
        """Coordinates in another layer, as coordinates along the label axes."""
        world = geometry.transformed(geometry.to_world(layer, self.layer.units), data)
        return self.pixels(geometry.with_dimensions(world, self.layer.ndim, fill))

    def pixels(self, world: np.ndarray) -> np.ndarray:
        data = geometry.transformed(np.linalg.inv(geometry.to_world(self.layer)), world)
        return data[:, self._label_dimensions].round(6) + 0.0

    def in_viewer(self, pixels: np.ndarray) -> np.ndarray:
        """Where pixels are in the viewer, on the channel that is shown."""
        data = np.repeat(self.shown_data()[None], len(pixels), axis=0)
        data[:, self._label_dimensions] = pixels
        return self.to_viewer(data)

    def to_viewer(self, data: np.ndarray) -> np.ndarray:
        return geometry.transformed(geometry.to_world(self.layer, self._dims.units), data)

    def from_viewer(self, position: Sequence[float]) -> np.ndarray:
        """A position in the viewer as (1, layer dimensions), in the world of this image."""
        factors = geometry.unit_factors(self._dims.units, self.layer.units, self.layer.ndim)
        return np.asarray(geometry.with_dimensions(np.array([position]), self.layer.ndim) * factors)

    def shown_data(self) -> np.ndarray:
        """Where the sliders are, in the layer's pixels."""
        to_data = np.linalg.inv(geometry.to_world(self.layer))
        return np.rint(geometry.transformed(to_data, self.from_viewer(self._dims.point))[0])

    def label_to_world(self, units: Sequence[Any] | None = None) -> np.ndarray:
        kept = [*self._label_dimensions, -1]
        return geometry.to_world(self.layer, units)[np.ix_(kept, kept)]

    @property
    def overlay_axes(self) -> str:
        """A leading channel axis is left off, so that overlays show on every channel."""
        axes = self.axes or "YX"
        return axes if np.any(self.layer.shear) else axes.removeprefix("C")

    def placement(self, corner: Sequence[int] = (), step: int = 1, ndim: int = 0) -> dict[str, Any]:
        """Lays a layer on every `step`-th pixel of the image, from `corner` (T, Z, Y, X) on."""
        layer = self.layer
        axes = self.axes or "YX"
        skip = layer.ndim - (ndim or len(self.overlay_axes))
        steps = np.array([step if axis in "YX" else 1 for axis in axes])
        start = [dict(zip(GRID_AXES, corner, strict=False)).get(axis, 0) for axis in axes]
        start = start + (steps - 1) / 2
        moved = layer.affine.inverse(layer.data_to_world(start)) if start.any() else layer.translate
        return {
            "scale": (layer.scale * steps)[skip:],
            "translate": np.array(moved)[skip:],
            "rotate": np.array(layer.rotate)[skip:, skip:],
            "shear": np.zeros(math.comb(layer.ndim - skip, 2)) if skip else np.array(layer.shear),
            "affine": np.array(layer.affine.affine_matrix)[skip:, skip:],
            "units": tuple(layer.units)[skip:],
        }

    def as_overlay(self, values: np.ndarray) -> np.ndarray:
        """A view of (T, Z, Y, X) values in the overlay's axes; all channels share the memory."""
        axes = self.overlay_axes
        view = rearrange(values, GRID_AXES, axes)
        if "C" not in axes:
            return np.asarray(view)
        shape = list(view.shape)
        strides = list(view.strides)
        at = axes.index("C")
        shape[at] = self._shape[(self.axes or "").index("C")]
        strides[at] = 0
        return as_strided(view, shape, strides)

    def in_view(self) -> Box:
        """The part of the grid that is on screen."""
        layer = self.layer
        dims = self._dims
        at = self.shown_data().astype(int).tolist()
        low, high = self._canvas_bounds() if dims.ndisplay == 2 else ([0] * len(at), self._shape)
        spans = {}
        for k, (axis, size) in enumerate(zip(self.axes or "YX", self._shape, strict=False)):
            displayed = k + dims.ndim - layer.ndim in dims.displayed
            start, stop = (low[k], high[k]) if displayed else (at[k], at[k] + 1)
            start = min(max(start, 0), size - 1)
            spans[axis] = slice(start, min(max(stop, start + 1), size))
        return tuple(spans.get(axis, slice(0, 1)) for axis in GRID_AXES)

    def _canvas_bounds(self) -> tuple[list[int], list[int]]:
        """Not `corner_pixels`: a pyramid's grow to whole chunks, and stay so as one zooms in."""
        viewer = self._registry.viewer
        dims = self._dims
        camera = viewer.scene.camera
        size = viewer.canvas.viewbox_size(viewer.layers)
        steps = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * size / (2 * camera.zoom)
        world = np.array([dims.point] * 4, float)
        world[:, list(dims.displayed)] = camera.center[-2:] + steps
        to_data = np.linalg.inv(geometry.to_world(self.layer, dims.units))
        data = geometry.transformed(to_data, geometry.with_dimensions(world, self.layer.ndim))
        low, high = np.floor(np.array([data.min(axis=0), data.max(axis=0) + 1]) + 0.5).astype(int)
        return low.tolist(), high.tolist()

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(geometry.finest(self.layer).shape[: self.layer.ndim])

    @property
    def _label_dimensions(self) -> list[int]:
        return [k for k, axis in enumerate(self.axes or "YX") if axis != "C"]

    def _print(self, layer: Any) -> Hashable:
        if id_of(layer) not in self._prints:
            self._prints[id_of(layer)] = geometry.fingerprint(geometry.finest(layer))
        return self._prints[id_of(layer)]

    def _file(self, layer: Any) -> Any:
        """The layer's `Identity`, if it is what a file holds."""
        known = self._registry.identities
        state = self._print(layer)
        if known.get(id_of(layer), (None,))[0] != (state, self._group.axes):
            axes = self._group.axes and self._group.axes + "C" * layer.rgb
            named = layer.source.path and Source(path=layer.source.path, axes=axes)
            source = self._registry.sources.get(id_of(layer), named)
            identity = identify(source, geometry.finest(layer)) if source else None
            known[id_of(layer)] = (state, self._group.axes), identity
        return known[id_of(layer)][1]

    def _one_file(self) -> Identity | None:
        files = list(map(self._file, self.layers))
        return files[0] if all(files) and len({f.source.path for f in files}) == 1 else None

    def _sources(self) -> list[Source]:
        files = list(map(self._file, self.layers))
        sources = [file.source for file in files] if all(files) else []
        count = files[0].channel_count if sources else 0
        whole = sources and sources == [sources[0].changed(channel=k) for k in range(count)]
        return [sources[0].changed(channel=None)] if whole else sources

    def _channel_names(self, count: int) -> tuple[str, ...]:
        if self._one_file():
            names = [name for layer in self.layers for name in self._file(layer).names]
        elif any(map(self._file, self.layers)) or count == 1:
            names = []  # layers that are named after files tell nothing of the channels
        else:
            names = [re.sub(r" \[\d+\]$", "", layer.name) for layer in self.layers]
        return tuple(names) if len(set(names)) == len(names) == count else ()

    def _stated_axes(self) -> str | None:
        if self.layer.ndim == 2:
            return "YX"
        if file := self._file(self.layer):
            return str(file.axes[: self.layer.ndim])
        try:
            return checked_axes("".join(map(str, self.layer.axis_labels)), self._shape)
        except MmnnError:
            return None

    def _calibration(self) -> tuple[dict[str, float], str | None]:
        """What was typed; else the layer's scale; else its file's, which napari's reader drops."""
        layer = self.layer
        axes = self.axes or ""
        file = self._file(self.layer)
        all_units = self._registry.units.get(id_of(layer), layer.units)
        spacing = {a: step for a, step in file.spacing.items() if a in axes} if file else {}
        unit = file.unit if file else None
        if np.any(np.asarray(layer.scale) != 1) or any(str(u) != "pixel" for u in all_units):
            spacing = {a: step for a, step in spacing.items() if a == "T"}
            unit = None
            for axis, step, units in zip(axes, np.abs(layer.scale), all_units, strict=False):
                if axis in "ZYX" and units.is_compatible_with("µm"):
                    spacing[axis] = float((step * units).m_as("µm"))
                    unit = "µm"
                elif axis in "ZYX" and (step != 1 or not (file and file.unit)):
                    spacing[axis] = float(step)
        if typed := {a: step for a, step in self._group.spacing.items() if a in axes}:
            return {a: step for a, step in spacing.items() if unit or a == "T"} | typed, "µm"
        return spacing, unit
