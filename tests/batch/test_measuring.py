"""Regions, channels, corrections and classes of objects, from the command line's side."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from folders import counts, large_store, rows, write, write_images
from scenes import spots

from napari_mmnn import load
from napari_mmnn._areas.regions import Shape
from napari_mmnn._batch.options import ImageWork, Options
from napari_mmnn._batch.run.batch import run_folder
from napari_mmnn._batch.run.outcomes import summary
from napari_mmnn._batch.store.folder import read_folder
from napari_mmnn._image.sparse import SparseArray
from napari_mmnn._objects.corrections import Corrections

LEFT = np.broadcast_to(np.arange(96) < 48, (64, 96)).astype(np.uint8)
POINTS = "x,y,class\n20,20,1\n12,50,0\n"


def pixels(class_id="1"):
    return [int(row["pixels"]) for row in rows("out/areas.csv") if row["class"] == class_id]


def feature(ring, **properties):
    geometry = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def test_each_image_is_measured_in_its_own_regions(counter, predict):
    write_images("in/a.tif", "in/b.tif", "in/c.tif")
    write("regions/a_mask.tif", LEFT)
    right = feature([[48, 0], [96, 0], [96, 64], [48, 64]], name="cortex")
    Path("regions/b.geojson").write_text(json.dumps([right]))
    status, printed = predict("in", "--regions", "regions")
    assert (status, counts()) == (1, {"in/a.tif": 1, "in/b.tif": 1})
    assert "has no regions for it" in printed
    a, b = (counter.predict(tifffile.imread(f"in/{name}.tif")) for name in "ab")
    assert pixels() == [a[:, :48].sum(), b[:, 48:].sum()]
    assert float(rows("out/areas.csv")[1]["fraction"]) == a[:, :48].mean()
    assert rows("out/counts.csv")[1]["region name"] == "cortex"


def test_an_area_relative_to_another(model, predict):
    write_images("in/a.tif")
    assert "no class 'tissue'" in predict("in", "--relative-to", "tissue")[1]
    predict("in", "--relative-to", "background")
    expected = pixels("1")[0] / pixels("0")[0]
    assert float(rows("out/areas.csv")[1]["fraction"]) == expected
    assert read_folder(Path("out")).results[0].headlines[0].value == expected


def test_objects_on_the_border_can_be_left_out(counter, predict):
    write("in/a.tif", spots()[0][:, :75])
    assert "1 on the border" in predict("in", "--set", "exclude_border=true")[1]
    assert counts() == {"in/a.tif": 1}


@pytest.mark.parametrize("source", ["a.tif", "big.zarr"])
def test_probabilities_are_the_models(model, predict, source):
    write_images("a.tif")
    image = large_store(3, 30) if source == "big.zarr" else tifffile.imread(source)
    predict(source, "--probabilities", "--format", "tif")
    written = tifffile.imread(f"out/{Path(source).stem}_probabilities.tif")
    assert np.allclose(written, model.probabilities(image), atol=1e-6)


@pytest.mark.parametrize("painted", [False, True])
def test_corrections_and_drawn_regions_are_used_and_said(counter, painted):
    write_images("in/a.tif", "in/b.tif", "in/c.tif")
    paint = SparseArray((64, 96), np.uint16)
    paint[50:60, 5:15] = 2
    corners = [(-0.5, -0.5), (-0.5, 47.5), (64, 47.5), (64, -0.5)]
    left = SparseArray.of(LEFT) if painted else [Shape(name="left", vertices=corners)]
    work = {
        (Path("in/a.tif"), None): ImageWork(corrections=Corrections(paint)),
        (Path("in/b.tif").resolve(), 0): ImageWork(regions=left),
    }
    run = run_folder(counter.spec, ["in"], Path("out"), work=work)
    assert counts() == {"in/a.tif": 3, "in/b.tif": 1, "in/c.tif": 2}
    assert [row["corrected"] for row in rows("out/counts.csv")] == ["TRUE", "FALSE", "FALSE"]
    assert pixels()[0] == counter.predict(spots()[0]).sum() + 100
    assert pixels()[0] == tifffile.imread("out/a_labels.tif").sum()
    assert "1 image(s) have corrections" in summary(run)
    assert "corrected by hand" in run.folder.report.read_text(encoding="utf-8")
    again = run.folder.in_order[1]
    table = counter.areas(again.image(), regions=again.regions(again.image()))
    assert table["pixels"].sum() == 64 * 48

    del work[Path("in/a.tif"), None]
    run = run_folder(counter.spec, ["in"], Path("out"), Options(existing="resume"), work)
    assert [outcome.status for outcome in run.outcomes] == ["written", "skipped", "skipped"]
    assert counts()["in/a.tif"] == 2


def test_corrections_of_an_images_namesake_are_not_dropped_silently(counter):
    write_images("in/a.tif", "copy/a.tif")
    paint = SparseArray((64, 96), np.uint16)
    paint[50:60, 5:15] = 2
    work = {(Path("in/a.tif"), None): ImageWork(corrections=Corrections(paint))}
    run = run_folder(counter.spec, ["copy"], Path("out"), work=work)
    assert counts() == {"copy/a.tif": 2}
    assert f"not used, since {Path('copy/a.tif')} is another file" in summary(run)


def test_corrections_reach_an_image_that_is_done_in_chunks(counter):
    image = large_store(3, 30)
    paint = SparseArray(image.shape, np.uint16)
    paint[:40, :40] = 1
    work = {(Path("big.zarr"), None): ImageWork(corrections=Corrections(paint))}
    run_folder(counter.spec, ["big.zarr"], Path("out"), work=work)
    assert counts() == {"big.zarr": 179}
    labels, ids = (zarr.open(f"out/big_{what}.ome.zarr")["0"][:] for what in ("labels", "objects"))
    assert not labels[:40, :40].any()
    assert np.array_equal(np.unique(ids), np.arange(180))
    assert pixels() == [labels.sum()]


def test_missing_pixels_are_left_out_and_make_an_image_doubtful(mmnn, predict):
    image = spots()[0].astype(np.float32)
    write("in/a.tif", image)
    Path("p.csv").write_text(POINTS)
    mmnn("train", "in/a.tif", "--points", "p.csv", "--set", "min_size=20", "-o", "m.json")
    write("in/b.tif", np.where(LEFT, image, np.nan))
    assert predict("in")[1].count("3,072 of 6,144") == 2  # on its line, and among the doubtful
    assert [row["doubtful"] for row in rows("out/counts.csv")] == ["FALSE", "TRUE"]
    assert counts() == {"in/a.tif": 2, "in/b.tif": 1}


def test_channels_are_chosen_and_matched_by_name(mmnn, predict):
    nuclei, other = spots()[0], np.full((64, 96), 7, np.uint8)
    for name, order in ("a", 1), ("b", -1):
        about = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"][::order]}}
        write(f"in/{name}.ome.tif", np.stack([nuclei, other][::order]), metadata=about)
    Path("p.csv").write_text(POINTS)
    settings = ["--set", "channels=DAPI", "--set", "min_size=20"]
    mmnn("train", "in/a.ome.tif", "--points", "p.csv", *settings, "-o", "m.json")
    predict("in")
    assert pixels()[0] == pixels()[1] == pytest.approx(int(spots()[1].sum()), rel=0.1)
    assert float(rows("out/b_objects.csv")[0]["mean intensity GFP"]) == 7


def test_objects_that_touch_are_learned_and_counted_as_in_python(mmnn, predict):
    y, x = np.indices((80, 120))
    centres = [(20, 20), (20, 60), (58, 25), (58, 44), (50, 85), (35, 97)]
    mask = np.any([np.hypot(y - row, x - column) < 11 for row, column in centres], axis=0)
    image = (50 + 120 * mask + np.random.default_rng(0).normal(0, 5, y.shape)).astype(np.uint8)
    write("in/a.tif", image)
    write("in/b.tif", image[::-1])
    Path("p.csv").write_text("y,x,class\n20,20,1\n20,60,1\n58,25,1\n5,110,0\n40,45,0\n")
    settings = ["--set", "objects=true", "--set", "exclude_border=true"]
    assert mmnn("train", "in/a.tif", "--points", "p.csv", *settings, "-o", "m.json")[0] == 0
    predict("in")
    assert counts() == {"in/a.tif": 6, "in/b.tif": 6}
    ids, _ = load("m.json").measure(image[::-1])
    assert np.array_equal(tifffile.imread("out/b_objects.tif"), ids)
    assert "touched the image" in Path("out/report.html").read_text(encoding="utf-8")


def stained(brown):
    """Twelve nuclei, of which the first few are brown and the rest blue; and their ids."""
    y, x = np.indices((96, 128))
    ids = (np.hypot(y % 32 - 16, x % 32 - 16) < 9) * (1 + y // 32 * 4 + x // 32)
    colours = np.array([(230, 225, 230), *[(140, 90, 50)] * brown, *[(80, 90, 170)] * (12 - brown)])
    noise = np.random.default_rng(brown).normal(0, 4, (96, 128, 3))
    return (colours[ids] + noise).astype(np.uint8), ids.astype(np.uint8)


@pytest.mark.parametrize("other_tool", [False, True])
def test_shares_by_class_of_object(mmnn, predict, other_tool):
    for name, brown in ("a", 6), ("b", 3):
        image, ids = stained(brown)
        write(f"in/{name}.tif", image)
        write(f"cells/{name}_cp_masks.tif", np.where(ids > 8, 0, ids))
    Path("p.csv").write_text("x,y,class\n16,16,nucleus\n112,48,nucleus\n32,32,background\n")
    Path("kinds.csv").write_text("x,y,class\n16,16,Ki-67+\n48,16,Ki-67+\n80,48,other\n112,48,other")
    found = ["--objects-from", "cells/a_cp_masks.tif"] * other_tool
    arguments = ["--points", "p.csv", "--object-classes", "kinds.csv", *found]
    assert mmnn("train", "in/a.tif", *arguments, "-o", "m.json")[0] == 0
    assert predict("in", *["--objects-from", "cells"] * other_tool)[0] == 0
    positive = [row for row in rows("out/shares.csv") if row["object class"] == "Ki-67+"]
    total = 8 if other_tool else 12
    assert [float(row["share"]) for row in positive] == [6 / total, 3 / total]
    assert rows("out/counts.csv")[0]["class name"] == "nucleus"


@pytest.mark.parametrize(("tool", "suffix"), [("fiji", ".zip"), ("qupath", ".geojson")])
def test_outlines_go_out_and_come_back_in(mmnn, counter, predict, tool, suffix):
    write_images("in/a.tif")
    predict("in", "--outlines", tool)
    outlines = f"out/a_objects{suffix}"
    assert json.loads(mmnn("evaluate", "out/a_objects.tif", outlines, "--json")[1])["iou"] == 1
    status, printed = mmnn("train", "in/a.tif", "--gold", outlines, "-o", "again.json")
    assert (status, "Warning" in printed) == (0, False)
    again = load("again.json")
    assert again.classes == (0, 1)
    assert np.mean(again.predict(spots()[0]) == spots()[1]) > 0.98
