"""The pictures that a model gives of an image, and computing them with the visible part first."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from napari_mmnn._gui.state.lane import Job
from napari_mmnn._image.tiles import core_count, map_on_cores, overlap, shape_of, tiles, within
from napari_mmnn._image.view import Box
from napari_mmnn._inspection.clicks import image_sample
from napari_mmnn._inspection.errors import ERRORS, error_map
from napari_mmnn._inspection.uncertainty import typical_lead, uncertainty
from napari_mmnn._model.model import Model
from napari_mmnn._model.prediction import Predictor, Work, neuron_places
from napari_mmnn._project.project import Project, Sheet

SEGMENTATION, UNCERTAINTY, ERROR_MAP = "segmentation", "uncertainty", "errors"
NEURON = "neuron: "


@dataclass(frozen=True)
class Map:
    """It is a Labels layer if it has `colours`, and otherwise an Image layer."""

    work: Work
    dtype: Any = np.float32
    colours: Mapping[int, str] | None = None
    style: Mapping[str, Any] = field(default_factory=dict)
    title: str = ""


def available_maps(project: Project, model: Model, sheet: Sheet) -> dict[str, Map]:
    spec = model.spec
    colours = {k: style.colour for k, style in project.classes.items() if k in model.classes}
    maps = {
        SEGMENTATION: Map(Predictor.labels, spec.decision.ids.dtype, colours, {"opacity": 0.45})
    }

    @cache
    def lead() -> float:
        return typical_lead(spec, image_sample(spec, sheet.image))

    maps[UNCERTAINTY] = Map(
        lambda predictor, box: uncertainty(predictor, box, lead()),
        style={
            "colormap": "yellow",
            "blending": "additive",
            "contrast_limits": (0.15, 1),
            "opacity": 0.8,
        },
    )
    if gold := sheet.gold(project.unpainted):
        truth = sheet.image.like(gold)
        maps[ERROR_MAP] = Map(
            lambda predictor, box: error_map(
                predictor.labels(box), truth.read(box)[0], len(model.classes) == 2
            ),
            np.uint8,
            {k: colour for k, (_, colour) in ERRORS.items()},
            {"opacity": 1},
        )
    for name, (depth, index) in neuron_places(spec.network).items():
        maps[NEURON + name] = Map(
            partial(Predictor.neurons, layer=depth, which=slice(index, index + 1)),
            title=f"{spec.title(name)} (neuron)",
        )
    return maps


def fill(
    job: Job,
    predictor: Predictor,
    maps: Mapping[str, Map],
    region: Box,
    in_view: Callable[[], Box],
    land: Callable[[str, np.ndarray, bool], None],
) -> None:
    """`land` gets a map's (T, Z, Y, X) array whenever more of it shows, and if it is complete.

    Every map starts blank, so that no pixel of an older model is ever mixed in.
    """
    arrays = {name: np.zeros(shape_of(region), one.dtype) for name, one in maps.items()}
    todo = {name: tiles(region, predictor.tile) for name in maps}
    total, done = sum(map(len, todo.values())), 0

    def compute(name: str, box: Box) -> None:
        if not job.stopped:
            arrays[name][within(box, region)] = maps[name].work(predictor, box)

    while todo:
        name, batch, seen = _next_batch(todo, in_view())
        for _ in map_on_cores(partial(compute, name), batch):
            done += 1
            job.progress(done, total)
        starts = {tuple(span.start for span in box) for box in batch}
        todo[name] = [box for box in todo[name] if tuple(span.start for span in box) not in starts]
        complete = not todo[name]
        if complete:
            del todo[name]
        if seen or complete:
            job.post(partial(land, name, arrays[name], complete))


def _next_batch(todo: Mapping[str, Sequence[Box]], view: Box) -> tuple[str, Sequence[Box], bool]:
    for name, boxes in todo.items():
        if seen := [box for box in boxes if overlap(box, view)]:
            return name, seen[: 8 * core_count()], True
    name, boxes = next(iter(todo.items()))
    return name, boxes[: 2 * core_count()], False


def is_map(name: str) -> bool:
    return name in (SEGMENTATION, UNCERTAINTY, ERROR_MAP) or name.startswith(NEURON)
