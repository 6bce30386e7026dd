"""Running the network over one image of a batch, once: in memory, or in chunks on disk.

Learned objects are found in the network's margins, not in the labels. So the margins are kept,
and the search for objects reads them back.
"""

import math
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_mmnn._analysis.areas import class_names
from napari_mmnn._batch.run import chunks
from napari_mmnn._batch.run.workers import Runner
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._image.tiles import Progress
from napari_mmnn._image.view import Image
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec

MOST_PIXELS_AT_ONCE = 2**25
_MOST_MARGIN_BYTES_IN_MEMORY = 2**28
_CACHE_BYTES = 2**27  # so that the signs of an ordinary image cost no second filtering
# Margins may take this share of the free disk. Past it they are computed again instead.
_SHARE_OF_FREE_DISK = 0.25


class Predicted(NamedTuple):
    """`results` has the labels, and any scores and probabilities. `in_chunks` are on disk."""

    predictor: Predictor
    results: dict[str, Image]
    in_chunks: bool


def predict(
    spec: ModelSpec,
    image: Image,
    kinds: Sequence[str],
    needs_margins: bool,
    folder: Path,
    run: Runner,
    progress: Progress | None,
) -> Predicted:
    """`kinds` are the results to make. `folder` takes the chunks of a large image."""
    pixels = math.prod(image.grid)
    margin_bytes = 4 * pixels * len(spec.decision.classes) if needs_margins else 0
    in_chunks = (
        image.lazy or pixels > MOST_PIXELS_AT_ONCE or margin_bytes > _MOST_MARGIN_BYTES_IN_MEMORY
    )
    if in_chunks:
        predictor = Predictor(spec, image, keep=False)
        if needs_margins and margin_bytes < _SHARE_OF_FREE_DISK * shutil.disk_usage(folder).free:
            kinds = [*kinds, chunks.MARGINS]
        assignment = chunks.prepare(predictor, folder, kinds, class_names(spec))
        for _ in run(partial(chunks.predict_chunk, assignment), assignment.unfinished(), progress):
            pass
        results = {what: assignment.result(what) for what in assignment.stores}
    else:
        predictor = Predictor(spec, image, cache=FeatureCache(_CACHE_BYTES))
        kinds = [*kinds, chunks.MARGINS] if needs_margins else kinds
        results = _in_memory(predictor, kinds, progress)
    if (margins := results.pop(chunks.MARGINS, None)) is not None:
        predictor = predictor.with_stored_margins(margins)
    return Predicted(predictor, results, in_chunks)


def _in_memory(
    predictor: Predictor, kinds: Sequence[str], progress: Progress | None
) -> dict[str, Image]:
    decision = predictor.spec.decision
    image = predictor.image
    if list(kinds) == ["labels"]:
        labels = predictor.result(Predictor.labels, decision.ids.dtype, progress=progress)
        return {"labels": image.like(labels)}
    margins = predictor.result(Predictor.margins, np.float32, len(decision.classes), progress)
    arrays = {what: chunks.layers_of(decision, margins, what) for what in kinds}
    arrays["labels"] = arrays["labels"][0]
    return {what: image.like(arrays[what], chunks.result_axes(image, what)) for what in kinds}
