"""Images and projects as the layers that napari adds, tagged for a dock to find."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_mmnn._areas.regions import Shape
from napari_mmnn._gui.inputs import points, shapes
from napari_mmnn._gui.inputs.labels import class_features
from napari_mmnn._gui.state.arrival import KEY, Arrival, Tag
from napari_mmnn._image.channels import Channels, one_channel
from napari_mmnn._image.view import Image
from napari_mmnn._inspection.channel_colours import channel_colours
from napari_mmnn._project.annotated_image import AnnotatedImage

LayerData = tuple[Any, dict[str, Any], str]
COUNTER_COLOUR = "red"
_REGION_COLOUR = "#00b050"  # it shows on bright tissue and on dark fields


def layer_options(role: str, image: Image) -> dict[str, Any]:
    if role == "regions":
        look = {"face_color": "transparent", "edge_color": _REGION_COLOUR, "opacity": 1}
        text = {"string": "{name}", "color": _REGION_COLOUR, "size": 10, "anchor": "upper_left"}
        named = {"features": {shapes.NAME: np.array([], object)}, "text": text}
        return {"name": role, "edge_width": max(max(image.grid[2:]) / 300, 1), **look, **named}
    if role in ("gold standard", "given objects"):
        return {"name": role, "opacity": 0.5}
    return {
        "name": role,
        "face_color": "cyan" if role == "prototypes" else COUNTER_COLOUR,
        "border_color": "black",
        "border_width": 0.08,
        # napari selects the last point within this size, however small it is drawn.
        "size": min(max(max(image.grid[2:]) / 45, 2), 32),
        "canvas_size_limits": (9, 14),  # on screen, they are much the same at any zoom
    }


def arrival_layers(arrival: Arrival) -> list[LayerData]:
    parts = [
        (index, part, layer)
        for index, image in enumerate(arrival.project.images)
        for part, layer in (*enumerate(_image_layers(image)), *annotation_layers(image))
        if isinstance(part, int) or not arrival.only_images
    ]
    for number, (index, part, (_, options, _)) in enumerate(parts, 1):
        options["metadata"] = {KEY: Tag(arrival, index, part, number == len(parts))}
        if arrival.sample and part == "gold standard":
            options["visible"] = False  # it would be taken for the result
    return [layer for *_, layer in parts]


def annotation_layers(annotated: AnnotatedImage) -> Iterator[tuple[Any, LayerData]]:
    image = annotated.image
    placement = _placement(annotated)
    if annotated.paint is not None:
        options = layer_options("gold standard", image) | placement
        options["translate"] = placement["translate"] + placement["scale"] * (annotated.corner or 0)
        data = np.array(annotated.paint, np.promote_types(annotated.paint.dtype, np.uint16))
        yield "gold standard", (data, options, "labels")
    for role, ids in (
        ("given objects", annotated.given_objects),
        ("regions", annotated.region_mask),
    ):
        if ids is not None:
            options = {"name": role, "opacity": 0.4, **placement}
            if role == "given objects" and annotated.given_classes is not None:
                options["features"] = class_features(annotated.given_classes)
            yield role, (np.array(ids), options, "labels")
    if regions := annotated.regions:
        yield "regions", region_layer(regions, image, placement)
    for role in ("counter-prototypes", "prototypes"):
        in_layer = (annotated.classes > 0) == (role == "prototypes")
        options = layer_options(role, image) | placement | {"ndim": len(image.label_axes)}
        if role == "prototypes":
            options["features"] = {points.CLASS: annotated.classes[in_layer]}
        yield role, (np.array(annotated.points[in_layer], float), options, "points")


def region_layer(regions: tuple[Shape, ...], image: Image, placement: dict[str, Any]) -> LayerData:
    """Along an axis that some shapes name, each of the others is repeated in every plane."""
    named = [a for a in "TZ" if any(getattr(shape, a.lower()) is not None for shape in regions)]
    first = min(image.label_axes.index(axis) for axis in (*named, "Y", "X"))
    axes = image.label_axes[first:]
    rows = []
    for shape in regions:
        rings = [(*ring, ring[0]) for ring in (shape.vertices, *shape.holes)]
        # There and back to each hole, which is how napari draws them.
        outline = (
            [v for ring in rings for v in (*ring, rings[0][0])] if shape.holes else shape.vertices
        )
        at = {"T": shape.t, "Z": shape.z}
        spans = [
            [at[a]] if at[a] is not None else range(image.size(a) if a in axes else 1) for a in at
        ]
        for plane in [(t, z) for t in spans[0] for z in spans[1]]:
            rows.append(
                (image.from_grid(np.array([(*plane, *v) for v in outline]))[:, first:], shape)
            )
    options = layer_options("regions", image) | {
        name: value[first:, first:] if np.ndim(value) == 2 else value[first:]
        for name, value in placement.items()
    }
    options["features"] = {shapes.NAME: [shape.name for _, shape in rows]}
    return [data for data, _ in rows], options | {"shape_type": [s.kind for _, s in rows]}, "shapes"


def _image_layers(annotated: AnnotatedImage) -> Iterator[LayerData]:
    """One RGB layer, or a layer for each channel."""
    image = annotated.image
    count = annotated.image.channel_count
    rgb = image.axes.endswith("C") and count in (3, 4) and image.dtype == np.uint8
    rgb &= not (image.channels or isinstance(image.data, Channels))
    split = "C" in image.axes and not rgb
    for channel in range(0 if annotated.missing else count if split else 1):
        levels = [_channel(x, channel) if split else x.data for x in (image, *annotated.levels)]
        if len(levels) == 1:
            levels = _pyramid(levels[0], image.label_axes)
        options = {"name": annotated.name, "rgb": rgb, **_placement(annotated)}
        if split and count > 1:
            title = image.channels[channel] if image.channels else f"c{channel}"
            colours = annotated.colours or channel_colours(image.channels, count)
            options |= {"colormap": colours[channel % len(colours)], "blending": "additive"}
            if image.channels or channel:
                options["name"] = f"{annotated.name} {title}"
        if len(levels) > 1:
            # napari would keep every block that is read, in up to a quarter of the memory.
            options["cache"] = False
        options["axis_labels"] = tuple(image.label_axes.lower())
        yield (
            levels if len(levels) > 1 else levels[0],
            options | {"multiscale": len(levels) > 1},
            "image",
        )


def _channel(image: Image, channel: int) -> Any:
    if isinstance(image.data, Channels):
        return image.data.arrays[channel]
    return one_channel(image.data, image.axes.index("C"), channel)


def _pyramid(array: Any, axes: str) -> list[Any]:
    """napari reads a whole plane unless it has coarser levels to choose from."""
    if isinstance(array, np.ndarray) or max(array.shape[axes.index(a)] for a in "YX") <= 8192:
        return [array]
    import dask.array as da

    levels = [da.asarray(array)]
    halved = tuple(slice(None, None, 1 + (a in "YX")) for a in axes)
    while max(levels[-1].shape[axes.index(a)] for a in "YX") > 2048:
        levels.append(levels[-1][halved])
    return levels


def _placement(annotated: AnnotatedImage) -> dict[str, Any]:
    image = annotated.image
    world = annotated.world
    axes = annotated.image.label_axes
    scale = np.array([1.0 if axis == "T" else image.spacing.get(axis, 1.0) for axis in axes])
    translate = np.array([0.0 if axis == "T" else image.origin.get(axis, 0.0) for axis in axes])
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
