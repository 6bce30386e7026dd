"""Images and projects as the layers that napari adds, tagged for the dock to find."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_mmnn._gui.binding import points
from napari_mmnn._gui.binding.tags import KEY, new_token
from napari_mmnn._gui.state.session import Origin
from napari_mmnn._image.channels import Channels, one_channel
from napari_mmnn._image.view import GRID_AXES, Image
from napari_mmnn._project.project import Project, Sheet
from napari_mmnn._project.sources import Source

LayerData = tuple[Any, dict[str, Any], str]
_CHANNEL_COLOURS = ("green", "magenta", "blue", "yellow", "cyan", "red")


def project_layers(
    project: Project, path: str | None = None, untouched: bool = False
) -> list[LayerData]:
    """The last layer carries the project, and tells the dock that all the others are there."""
    tokens = [new_token() for _ in project.sheets]
    layers = [
        layer
        for sheet, token in zip(project.sheets, tokens, strict=True)
        for layer in sheet_layers(sheet, token)
    ]
    for _, options, _ in layers if untouched else ():
        options["metadata"][KEY]["sample"] = True
    if layers:
        layers[-1][1]["metadata"][KEY]["opening"] = Opening(project, path, tokens, untouched)
    return layers


@dataclass(frozen=True, eq=False)
class Opening:
    """A project on its way to the dock; `tokens` name its sheets' layers.

    An `untouched` one, such as a sample, holds nothing of the user's to keep a copy of.
    From a dock that was closed, `fitted_to` has the keys of the sheets that were then in use.
    """

    project: Project
    path: str | None
    tokens: Sequence[str]
    untouched: bool = False
    fitted_to: set[Hashable] | None = None
    origin: Origin = "fitted"

    def __deepcopy__(self, memo: Any) -> None:
        """A copy of a layer's metadata is not to copy the project's images."""


def sheet_layers(sheet: Sheet, token: str) -> list[LayerData]:
    image, placement = sheet.image, _placement(sheet.image, sheet.world)
    layers = (
        [] if sheet.missing else image_layers(image, sheet.name, sheet.sources, token, sheet.world)
    )

    def tagged(role: str, **more: Any) -> dict[str, Any]:
        tag = {"token": token, "role": role, "ours": True, "arriving": True, **more}
        return {"name": role, "metadata": {KEY: tag}, **placement}

    if sheet.paint is not None:
        corner = np.array(sheet.corner or (0,) * len(image.label_axes))
        options = tagged(
            "gold standard",
            corner=tuple(image.to_grid(corner[None])[0].tolist()),
            holds_classes=sheet.holds_classes,
            part=sheet.paint.shape != image.label_shape,
        )
        options["translate"] = placement["translate"] + placement["scale"] * corner
        data = np.array(sheet.paint, np.promote_types(sheet.paint.dtype, np.uint16))
        layers.append((data, options | {"opacity": 0.5}, "labels"))
    for role, colour, own in (
        ("counter-prototypes", points.COUNTER_COLOUR, sheet.classes == 0),
        ("prototypes", "cyan", sheet.classes > 0),
    ):
        options = tagged(role) | points.style(colour, image) | {"ndim": len(image.label_axes)}
        if role == "prototypes":
            options["features"] = {points.CLASS: sheet.classes[own]}
        layers.append((np.array(sheet.points[own], float), options, "points"))
    return layers


def image_layers(
    image: Image, name: str, sources: Sequence[Source], token: str, world: np.ndarray | None = None
) -> list[LayerData]:
    """One RGB layer, or a layer for each channel."""
    rgb = image.axes.endswith("C") and image.channel_count in (3, 4) and image.dtype == np.uint8
    if rgb or "C" not in image.axes:
        arrays = [image.data]
    elif isinstance(image.data, Channels):
        arrays = image.data.arrays
    else:
        arrays = [
            one_channel(image.data, image.axes.index("C"), c) for c in range(image.channel_count)
        ]
    layers: list[LayerData] = []
    for channel, array in enumerate(arrays):
        tag = {"token": token, "channel": channel, "arriving": True, "axes": image.label_axes}
        if sources:
            source = sources[channel if len(sources) > 1 else 0]
            tag |= {"path": source.path, "file_axes": source.axes}
        options = {"name": name, "rgb": rgb, "metadata": {KEY: tag}, **_placement(image, world)}
        if len(arrays) > 1:
            colour = _CHANNEL_COLOURS[channel % len(_CHANNEL_COLOURS)]
            options |= {
                "name": f"{name} c{channel}" if channel else name,
                "colormap": colour,
                "blending": "additive",
            }
        layers.append((_with_pyramid(array, image.label_axes), options, "image"))
    return layers


def _with_pyramid(array: Any, axes: str) -> Any:
    """napari reads a whole plane unless it has coarser levels to choose from."""
    if isinstance(array, np.ndarray) or max(array.shape[axes.index(a)] for a in "YX") <= 8192:
        return array
    import dask.array as da

    levels = [da.asarray(array)]
    while max(levels[-1].shape[axes.index(a)] for a in "YX") > 2048:
        levels.append(
            levels[-1][tuple(slice(None, None, 2 if axis in "YX" else 1) for axis in axes)]
        )
    return levels


def _placement(image: Image, world: np.ndarray | None) -> dict[str, Any]:
    axes = image.label_axes
    scale = np.array(
        [1.0 if axis == GRID_AXES[0] else image.spacing.get(axis, 1.0) for axis in axes]
    )
    translate = np.array(
        [0.0 if axis == GRID_AXES[0] else image.origin.get(axis, 0.0) for axis in axes]
    )
    placement: dict[str, Any] = {"scale": scale, "translate": translate}
    if image.unit:
        placement["units"] = tuple("pixel" if axis == "T" else image.unit for axis in axes)
    if world is not None and not np.allclose(world, np.eye(len(world))):
        remainder = world @ np.diag([*(1 / scale), 1])
        if np.allclose(remainder[:-1, :-1], np.eye(len(scale))):
            placement["translate"] = world[:-1, -1]
        else:
            placement |= {"translate": 0 * scale, "affine": remainder}
    return placement
