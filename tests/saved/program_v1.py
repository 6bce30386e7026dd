"""A user's program for the first release, which ran it without an error. It never changes."""

import contextlib
import io
import json
from importlib.metadata import entry_points
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import tifffile

from napari_mmnn import (
    Example,
    MmnnError,
    MmnnWarning,
    Model,
    coincidence,
    evaluate,
    fit,
    load,
    plot,
)

y, x = np.indices((64, 96))
mask = ((np.hypot(y - 20, x - 20) < 11) | (np.hypot(y - 40, x - 70) < 13)).astype(np.uint8)
noise = np.random.default_rng(0).normal(0, 5, (2, 64, 96))
image = (50 + 120 * mask + noise).astype(np.uint8)
points, classes = [[20, 20], [50, 12]], [1, 0]

assert issubclass(MmnnError, ValueError) and issubclass(MmnnWarning, UserWarning)
assert round(float(coincidence(x=[3, 2, 0], w=[1, 3, 1], strictness=1)), 4) == 0.2571

example = Example(image, points, classes, None, "CYX", (0.5, 0.5))
assert (example.axes, example.spacing) == ("CYX", {"Y": 0.5, "X": 0.5})
assert example.image.shape == image.shape and example.gold is None
assert (example.points.tolist(), example.classes.tolist()) == (points, classes)
model = fit([example], "auto", 0, progress=None, slicewise=False, normalise=False)
assert isinstance(model, Model) and model.classes == (0, 1)

labels = model.predict(image, "CYX", spacing={"Y": 0.5, "X": 0.5}, progress=lambda *_: None)
assert type(labels) is np.ndarray and labels.dtype == np.uint8
scores = evaluate(predicted=labels, gold=mask)
assert set(scores) >= {"balanced_accuracy", "sensitivity", "specificity", "dice", "iou"}
assert scores["iou"] > 0.75
assert (model.predict(da.from_array(image), axes="CYX").compute() == labels).all()
assert (model.scores(image, axes="CYX").argmax(axis=0) == labels).all()
assert {"prototype 1", "counter-prototype 1", "output"} <= set(model.responses(image, "CYX"))
assert model.with_threshold(threshold=0.1).threshold == 0.1

counter = model.with_objects(min_size=20, fill_holes=True, split=True, split_depth=2)
counter.save(path="python.mmnn.json")
ids, table = load(path="python.mmnn.json").measure(image, "CYX", spacing=(0.5, 0.5), labels=mask)
assert type(ids) is np.ndarray and ids.dtype == np.uint32
first = table.set_index("object").loc[ids[20, 20]]
assert (len(table), first["class"], first["class name"]) == (2, 1, "class 1")
assert (first["pixels"], first["area (unit²)"]) == (373, 93.25)
assert (first["y (px)"], first["x (px)"]) == (20, 20)
assert first["total intensity c1"] == image[1][ids == ids[20, 20]].sum()
assert abs(first["mean intensity c0"] - 170) < 2
assert list(counter.with_objects(min_size=400).measure(image, "CYX", labels=mask)[1].pixels) == [
    517
]

outlined = Example(image=image[0], points=points, classes=classes, gold=mask)
discs = {"features": "discs", "radius": 1, "sort": True, "colour": "raw", "gold_ids": "classes"}
ascent = {"optimiser": "finite-differences", "objective": "A", "difference": 0.01, "tolerance": 0}
effort = {"starts": 1, "steps": 2, "rate": 0.05, "subsample": 4, "train_first_layer": False}
neurons = {"strictness": 5, "slope": 10, "offset": 0, "weights": {2: [[0.5, -0.4]]}}
paper = fit(example=outlined, preset="two-layer", seed=1, **discs, **ascent, **effort, **neurons)
assert [weights.shape for weights in paper.weights] == [(2, 5), (1, 2)]
(run,) = paper.trajectories
assert len(run.weights) == len(run.objective) == len(run.accuracy)
assert fit(outlined, [{"strictness": 5}, {"similarity": "inner"}], steps=2).classes == (0, 1)
axes = [(2, 1, 1), (2, 1, 2)]
plot(paper, "landscape", "python.png", example=outlined, weights=axes, measure="objective")
assert Path("python.png").exists()


def mmnn(line):
    (command,) = entry_points(group="console_scripts", name="mmnn")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            command.load()(line.split())
        except SystemExit as stop:
            assert not stop.code, line
    return printed.getvalue()


for name in "a.tif", "b.tif":
    tifffile.imwrite(name, image[0])
tifffile.imwrite("gold.tif", mask)
Path("in.csv").write_text("x,y\n20,20\n")
Path("out.csv").write_text("x,y\n12,50\n")
marks = "--points in.csv --counter-points out.csv --axes YX --scene 0 --overwrite"
mmnn(f"train a.tif {marks} --spacing 1,1 --seed 1 --preset auto --set min_size=20 -o m.json")
mmnn("predict m.json a.tif b.tif --output results --axes YX --scene 0 --format tif --scores")
mmnn("predict m.json a.tif b.tif --output results --axes YX --scene 0 --scores --resume")
mmnn("predict m.json a.tif -o one.tif --overwrite")
mmnn(f"plot m.json errors --image a.tif {marks} --gold gold.tif --unknown 9 -o errors.png")

assert (tifffile.imread("one.tif") == tifffile.imread("results/b_labels.tif")).all()
assert tifffile.imread("results/a_scores.tif").shape == (2, 64, 96)
assert tifffile.imread("results/a_objects.tif").max() == 2
columns = {"object", "class", "class name", "pixels", "y (px)", "x (px)", "mean intensity"}
assert set(pd.read_csv("results/a_objects.csv")) >= columns | {"total intensity"}
counts = pd.read_csv("results/counts.csv")
assert list(counts)[:4] == ["image", "class", "class name", "objects"]
assert counts[["image", "objects"]].to_numpy().tolist() == [["a.tif", 2], ["b.tif", 2]]
assert json.loads(mmnn("evaluate one.tif gold.tif --axes YX --unknown 9 --json"))["iou"] > 0.75

FINISHED = True
