"""One image layer, or several as channels, seen as an `Image`."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.components import Dims
from napari.layers import Image as ImageLayer
from numpy.lib.stride_tricks import as_strided

from napari_mmnn._errors import MmnnError
from napari_mmnn._gui.binding import geometry
from napari_mmnn._gui.binding.tags import new_token, set_tag, tag_of
from napari_mmnn._image.channels import Channels
from napari_mmnn._image.tiles import SMALL_BYTES
from napari_mmnn._image.view import GRID_AXES, Box, Image, as_image, checked_axes, rearrange
from napari_mmnn._project.sources import Identity, Source, identify


class BoundImage:
    """`axes` names the first layer's own dimensions, which leave out those of RGB."""

    def __init__(self, layers: Sequence[ImageLayer], token: str | None = None) -> None:
        self.token = token or new_token()
        self.layers: list[ImageLayer] = []
        self.axes: str | None = tag_of(layers[0]).get("axes")
        self._files: dict[int, tuple[Hashable, Identity | None]] = {}
        self._prints: dict[int, Hashable] = {}
        self.set_layers(layers)

    @property
    def layer(self) -> ImageLayer:
        return self.layers[0]

    def set_layers(self, layers: Sequence[ImageLayer]) -> None:
        for layer in self.layers:
            set_tag(layer, token=None)
        self.layers = list(layers)
        for channel, layer in enumerate(layers):
            set_tag(layer, token=self.token, channel=channel, arriving=False)
        self.touch()

    def follow_file_order(self) -> None:
        """A batch run reads a file's channels in its order, so the model has to learn them so."""
        files = [file for file in map(self._file, self.layers) if file] if self.layers[1:] else []
        if len(files) == len(self.layers) and len({file.source.path for file in files}) == 1:
            order = np.argsort([file.source.channel or 0 for file in files], kind="stable")
            self.set_layers([self.layers[k] for k in order])

    def set_axes(self, axes: str) -> None:
        self.axes = checked_axes(axes, self._shape)
        set_tag(self.layer, axes=self.axes)

    def touch(self) -> None:
        """The pixels may have changed."""
        self._prints.clear()
        if self.axes is None or len(self.axes) != self.layer.ndim:
            self.axes = self._stated_axes()

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(geometry.finest(self.layer).shape[: self.layer.ndim])

    @property
    def in_memory(self) -> bool:
        return all(isinstance(geometry.finest(layer), np.ndarray) for layer in self.layers)

    @property
    def key(self) -> Hashable:
        return (
            tuple(map(self._print, self.layers)),
            self.axes,
            tuple(self._calibration()[0].items()),
        )

    def view(self) -> Image:
        if self.axes is None:
            raise MmnnError(
                f"Say what the axes of this image are, in the order of its shape {self._shape}: "
                "channels (C), slices (Z) and time points (T) are treated differently."
            )
        if ("C" in self.axes) + self.layer.rgb + (len(self.layers) > 1) > 1:
            raise MmnnError("This image already has channels: use one layer, or axes without C.")
        data, axes = geometry.finest(self.layer), self.axes + "C" * self.layer.rgb
        if len(self.layers) > 1:
            data, axes = Channels([geometry.finest(layer) for layer in self.layers]), "C" + axes
        spacing, unit = self._calibration()
        content = None
        if self.in_memory and math.prod(data.shape) * data.dtype.itemsize <= SMALL_BYTES:
            self._prints.clear()
            content = tuple(map(self._print, self.layers))
        return replace(as_image(data, axes, spacing), unit=unit, content=content)

    def sources(self) -> list[Source]:
        """Empty unless every layer is what its file holds."""
        found = [self._file(layer) for layer in self.layers]
        files = [file for file in found if file]
        if len(files) < len(found):
            return []
        sources = [file.source for file in files]
        in_order = [sources[0].changed(channel=k) for k in range(files[0].channels)]
        return [sources[0].changed(channel=None)] if sources == in_order else sources

    def pixels(self, world: np.ndarray) -> np.ndarray:
        """(n, layer dimensions) world positions as coordinates along the label axes."""
        data = geometry.transformed(np.linalg.inv(geometry.to_world(self.layer)), world)
        return data[:, self._label_dimensions].round(6) + 0.0

    def in_viewer(self, pixels: np.ndarray, dims: Dims) -> np.ndarray:
        """Where pixels are in the viewer; along a channel dimension it gives the first channel."""
        data = np.zeros((len(pixels), self.layer.ndim))
        data[:, self._label_dimensions] = pixels
        return geometry.transformed(geometry.to_world(self.layer, dims.units), data)

    def from_viewer(self, position: Sequence[float], dims: Dims) -> np.ndarray:
        """A position in the viewer as (1, layer dimensions), in the world of this image."""
        ndim = self.layer.ndim
        factors = geometry.unit_factors(dims.units, self.layer.units, ndim)
        return np.asarray(geometry.with_dimensions(np.array([position]), ndim) * factors)

    @property
    def saved_units(self) -> list[Any]:
        """The layer's, with lengths in µm, as an `Image` has them."""
        return [u.__class__("µm") if u.is_compatible_with("µm") else u for u in self.layer.units]

    def label_to_world(self, units: Sequence[Any] | None = None) -> np.ndarray:
        kept = [*self._label_dimensions, -1]
        return geometry.to_world(self.layer, units)[np.ix_(kept, kept)]

    @property
    def _label_dimensions(self) -> list[int]:
        return [k for k, axis in enumerate(self.axes or "YX") if axis != "C"]

    @property
    def overlay_axes(self) -> str:
        """A leading channel axis is left off, so that overlays show on every channel."""
        axes = self.axes or "YX"
        return axes if np.any(self.layer.shear) else axes.removeprefix("C")

    def placement(self, corner: Sequence[int] = (0, 0, 0, 0)) -> dict[str, Any]:
        """Arguments that lay a layer exactly on the image, from `corner` (T, Z, Y, X) on."""
        layer, skip = self.layer, self.layer.ndim - len(self.overlay_axes)
        start = [
            dict(zip(GRID_AXES, corner, strict=True)).get(axis, 0) for axis in self.axes or "YX"
        ]
        shifted = (
            layer.affine.inverse(layer.data_to_world(start)) if any(start) else layer.translate
        )
        return {
            "scale": np.array(layer.scale)[skip:],
            "translate": np.array(shifted)[skip:],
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
        shape, strides, at = list(view.shape), list(view.strides), axes.index("C")
        shape[at], strides[at] = self._shape[(self.axes or "").index("C")], 0
        return as_strided(view, shape, strides)

    def in_view(self, dims: Dims) -> Box:
        """The part of the grid that is on screen."""
        layer, axes, shape = self.layer, self.axes or "YX", self._shape
        here = self.from_viewer(dims.point, dims)
        at = geometry.transformed(np.linalg.inv(geometry.to_world(layer)), here)[0]
        factors = layer.downsample_factors[layer.data_level][: layer.ndim]
        low, high = (layer.corner_pixels + np.array([[0], [1]])) * factors
        spans = {}
        for k, (axis, size) in enumerate(zip(axes, shape, strict=True)):
            start, stop = round(at[k]), round(at[k]) + 1
            if k + dims.ndim - layer.ndim in dims.displayed:
                drawn = dims.ndisplay == 2 and high[k] - low[k] > factors[k]
                start, stop = (int(low[k]), math.ceil(high[k])) if drawn else (0, size)
            start = min(max(start, 0), size - 1)
            spans[axis] = slice(start, min(max(stop, start + 1), size))
        return tuple(spans.get(axis, slice(0, 1)) for axis in GRID_AXES)

    def _print(self, layer: ImageLayer) -> Hashable:
        if id(layer) not in self._prints:
            self._prints[id(layer)] = geometry.fingerprint(geometry.finest(layer))
        return self._prints[id(layer)]

    def _file(self, layer: ImageLayer) -> Identity | None:
        path = tag_of(layer).get("path") or layer.source.path
        state = self._print(layer), self.axes
        if self._files.get(id(layer), (None,))[0] != state:
            axes = tag_of(layer).get("file_axes") or (self.axes and self.axes + "C" * layer.rgb)
            found = identify(path, geometry.finest(layer), axes) if path else None
            self._files[id(layer)] = state, found
        return self._files[id(layer)][1]

    def _stated_axes(self) -> str | None:
        layer = self.layer
        if layer.ndim == 2:
            return "YX"
        if file := self._file(layer):
            return file.axes[: layer.ndim]
        try:
            return checked_axes("".join(map(str, layer.axis_labels)), self._shape)
        except MmnnError:
            return None

    def _calibration(self) -> tuple[dict[str, float], str | None]:
        """The layer's scale; if it has none, its file's, which napari's own reader ignores."""
        layer, axes = self.layer, self.axes or ""
        if np.all(np.asarray(layer.scale) == 1) and all(
            str(unit) == "pixel" for unit in layer.units
        ):
            file = self._file(layer)
            known = {a: step for a, step in file.spacing.items() if a in axes} if file else {}
            return known, file.unit if file else None
        spacing, unit = {}, None
        for axis, step, units in zip(axes, layer.scale, layer.units, strict=False):
            step = abs(float(step))
            if units.is_compatible_with("µm"):
                step, unit = float((step * units).m_as("µm")), "µm"
            if axis in "ZYX":
                spacing[axis] = step
        return spacing, unit
