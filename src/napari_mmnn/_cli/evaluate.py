"""`mmnn evaluate`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from napari_mmnn._cli import shared
from napari_mmnn._io.images import read_mask
from napari_mmnn._training import metrics


def evaluate(
    predicted: Path,
    gold: Path,
    unknown: shared.Unknown = None,
    axes: shared.Axes = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print fractions as JSON.")] = False,
) -> None:
    """Score labels against a gold standard."""
    labels = read_mask(predicted, axes=axes)
    (truth,) = shared.read_golds([gold], [labels], unknown, shared.Legend())
    scores = metrics.evaluate(labels.data, truth)
    if as_json:
        print(json.dumps(scores))
    else:
        shared.print_scores(f"{predicted} against {gold}:", scores)
