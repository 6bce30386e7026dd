"""How often a batch of learned objects runs the network, and its time, on synthetic discs."""

import math
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import tifffile
import zarr
from common import print_table

from napari_mmnn import Example, Model, fit
from napari_mmnn._batch.run import job, predicting
from napari_mmnn._batch.run.batch import run_folder
from napari_mmnn._image.tiles import shape_of
from napari_mmnn._image.view import Image
from napari_mmnn._model.prediction import Predictor
from napari_mmnn._model.spec import ModelSpec

PITCH = 32  # in pixels, between the middles of the discs


def discs(side: int) -> np.ndarray:
    y, x = np.indices((side, side)) % PITCH - PITCH // 2
    noise = np.random.default_rng(0).normal(0, 40, (side, side))
    return (400 + 1500 * (np.hypot(y, x) < 10) + noise).astype(np.uint16)


def measured(model: Model, source: Path, keeps_margins: bool) -> tuple[int, float]:
    """The pixels that the network computed, and the CPU seconds of the batch."""

    def predict(
        spec: ModelSpec, image: Image, kinds: list[str], _: bool, *others: Any
    ) -> predicting.Predicted:
        return predicting.predict(spec, image, kinds, keeps_margins, *others)

    compute = Predictor._margins
    with (
        tempfile.TemporaryDirectory() as out,
        patch.object(job, "predict", predict),
        patch.object(Predictor, "_margins", autospec=True, side_effect=compute) as network,
    ):
        started = time.process_time()
        assert run_folder(model.spec, [str(source)], Path(out)).succeeded
        seconds = time.process_time() - started
    calls = [call.args for call in network.call_args_list if call.args[0].spec.objects]
    return sum(math.prod(shape_of(box)) for _, box, _ in calls), seconds


def main() -> None:
    points = [[16, 16], [48, 80], [112, 48], [0, 0], [64, 32]]
    model = fit(Example(discs(256), points, [1, 1, 1, 0, 0]), objects=True)
    rows = []
    with tempfile.TemporaryDirectory() as place:
        sides = {Path(place, "small.tif"): 1024, Path(place, "large.zarr"): 3072}
        small, large = sides
        tifffile.imwrite(small, discs(sides[small]))
        zarr.create_array(large, data=discs(sides[large]), chunks=(1024, 1024))
        for source, side in sides.items():
            for keeps_margins in (False, True):
                pixels, seconds = min(measured(model, source, keeps_margins) for _ in range(3))
                rows.append(
                    [source.name, str(keeps_margins), f"{pixels / side**2:.2f}", f"{seconds:.2f}"]
                )
    print_table(["Image", "Margins kept", "Runs of the network", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
