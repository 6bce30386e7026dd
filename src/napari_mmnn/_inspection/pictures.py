"""Neuron outputs and errors as pictures. Of a stack or a huge image, they show the middle."""

import math
from functools import partial

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from napari_mmnn._api.model import Model
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import Box, Image
from napari_mmnn._inspection.errors import ERRORS, error_map
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._training.example import Example
from napari_mmnn._training.gold import Gold
from napari_mmnn._training.metrics import METRIC_NAMES
from napari_mmnn._training.validation import score_on_gold

_WIDEST = 2048
_MOST_PER_LAYER = 48


def draw_neurons(figure: Figure, model: Model, image: Image) -> None:
    predictor = Predictor(model.spec, image)
    box = _middle(image)
    pictures: dict[str, np.ndarray] = {}
    for depth, all_names in model.spec.neuron_names.items():
        names = all_names[:_MOST_PER_LAYER]
        work = partial(Predictor.neurons, layer=depth, which=slice(len(names)))
        pictures |= dict(
            zip(names, predictor.region(work, np.float32, len(names), box)[:, 0, 0], strict=True)
        )
    columns = math.ceil(math.sqrt(1.5 * len(pictures)))
    rows = math.ceil(len(pictures) / columns)
    figure.set_size_inches(2.6 * columns, 2.3 * rows)
    for index, (name, picture) in enumerate(pictures.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        limit = float(np.abs(picture).max())
        if picture.min() < 0:
            shown = axes.imshow(picture, "RdBu", vmin=-limit, vmax=limit)
        else:
            shown = axes.imshow(picture, "gray")
        figure.colorbar(shown, shrink=0.7).ax.tick_params(labelsize="x-small")
        axes.set_title(model.spec.title(name), fontsize="small", parse_math=False)
        axes.set_axis_off()


def draw_errors(figure: Figure, model: Model, example: Example) -> None:
    gold_ids = model.spec.settings.get("gold_ids", "auto")
    scores = score_on_gold(model, [example], gold_ids)
    if scores is None:
        raise MmnnError("An error map needs a gold standard with two classes or more: give one.")
    image = example.view
    box = _middle(example.view)
    predicted = Predictor(model.spec, image).region(Predictor.labels, np.uint16, 1, box)[0, 0, 0]
    errors = error_map(
        predicted, Gold([example], gold_ids).classes_in(0, box)[0, 0], len(model.classes) == 2
    )
    axes = figure.add_subplot()
    axes.imshow(image.read(box)[:3, 0, 0].mean(axis=0), "gray")
    colours = ListedColormap([colour for _, colour in ERRORS.values()])
    axes.imshow(np.ma.masked_equal(errors, 0), colours, vmin=1, vmax=3, interpolation="nearest")
    axes.set_title(
        ", ".join(f"{METRIC_NAMES[k]} {100 * v:.1f} %" for k, v in scores.items()),
        fontsize="x-small",
    )
    axes.set_axis_off()
    handles = [Patch(color=colour, label=name) for name, colour in ERRORS.values()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)


def _middle(image: Image) -> Box:
    sizes = (1, 1, *(min(size, _WIDEST) for size in image.grid[2:]))
    return tuple(
        slice((n - size) // 2, (n - size) // 2 + size)
        for n, size in zip(image.grid, sizes, strict=True)
    )
