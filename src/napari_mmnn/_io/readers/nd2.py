"""Reading Nikon ND2 files. Each stage position is a scene."""

from pathlib import Path
from typing import Any

import nd2

from napari_mmnn._io.readers.stored import Scene, Stored, stays_on_disk


def scenes(path: Path) -> list[Scene]:
    return [Scene(name) for name in _names(path)]


def _names(path: Path) -> list[str]:
    with path.open("rb") as handle, nd2.ND2File(handle) as file:
        loop = _loop(file, "XYPosLoop")
        names = [point.name or "" for point in loop.points] if loop else []
        count = file.sizes.get("P", 1)
        return names if len(names) == count else [""] * count


def read_scene(path: Path, scene: int, lazy: bool) -> Stored:
    with nd2.ND2File(path.resolve()) as file:
        # Once the file is closed, each block opens it again under the library's lock.
        data = file.to_dask(wrapper=False)
        data = data[tuple(scene if axis == "P" else slice(None) for axis in file.sizes)]
        if not stays_on_disk(data.shape, data.dtype, lazy):
            data = data.compute(scheduler="synchronous")
        axes = "".join(file.sizes).replace("P", "").replace("S", "C")
        return Stored(data, axes, _steps(file))


def _steps(file: Any) -> dict[str, tuple[float, str]]:
    steps = {}
    if channels := getattr(file.metadata, "channels", None):
        volume = channels[0].volume
        for axis, known, step in zip(
            "XYZ", volume.axesCalibrated, volume.axesCalibration, strict=True
        ):
            if known:
                steps[axis] = (step, "µm")
    if loop := _loop(file, "TimeLoop"):
        steps["T"] = (loop.periodMs or loop.periodDiff.avg or 0, "ms")
    return steps


def _loop(file: Any, kind: str) -> Any:
    return next((loop.parameters for loop in file.experiment if loop.type == kind), None)
