import csv
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from folders import large_store, listing, write_images
from scenes import spots

from napari_mmnn._batch.run import chunks
from napari_mmnn._io.images import read_image


def test_a_bad_file_does_not_stop_the_rest(mmnn, model):
    write_images("in/a.tif", "in/c.tif")
    Path("in/b.tif").write_bytes(b"II*\0 cut short")
    Path("in/notes.txt").write_text("no image")
    status, printed = mmnn("predict", "m.json", "in", "missing.tif", "-o", "out")
    assert status == 1
    assert "2 written, 0 already there, 2 failed" in printed
    assert listing("out") == ["a_labels.tif", "c_labels.tif"]
    assert np.array_equal(
        tifffile.imread("out/c_labels.tif"), model.predict(tifffile.imread("in/c.tif"))
    )


def test_inputs_with_one_stem_do_not_collide(mmnn, model):
    names = ["a/x.tif", "a/x.tiff", "b/x.tif", "b/y.tif"]
    write_images(*names)
    assert mmnn("predict", "m.json", "*/*.tif*", "-o", "out")[0] == 0
    written = {tifffile.imread(path).tobytes() for path in Path("out").glob("*.tif")}
    assert written == {model.predict(tifffile.imread(name)).tobytes() for name in names}
    assert len(written) == 4


def test_nothing_is_overwritten_unasked(mmnn, model):
    write_images("in/a.tif", "in/b.tif")
    mmnn("predict", "m.json", "in/a.tif", "-o", "in")
    Path("in/a_labels.tif").write_text("edited")
    assert mmnn("predict", "m.json", "in/a.tif", "-o", "in")[0] == 1
    assert (
        "1 written, 1 already there" in mmnn("predict", "m.json", "in", "-o", "in", "--resume")[1]
    )
    assert Path("in/a_labels.tif").read_text() == "edited"
    assert "2 written" in mmnn("predict", "m.json", "in", "-o", "in", "--overwrite")[1]
    assert tifffile.imread("in/a_labels.tif").any()
    assert (
        "replace an input"
        in mmnn("predict", "m.json", "in/a.tif", "-o", "in/a.tif", "--overwrite")[1]
    )
    assert "is one file" in mmnn("predict", "m.json", "in", "-o", "all.tif")[1]


def test_counts_of_all_images_come_in_one_table(mmnn, model):
    model.with_objects(min_size=20).save("m.json")
    write_images("in/a.tif")
    mmnn("predict", "m.json", "in", "-o", "out")
    tifffile.imwrite("in/b.tif", spots()[0][:, :45])
    mmnn("predict", "m.json", "in", "-o", "out", "--resume")
    with Path("out/counts.csv").open(encoding="utf-8-sig") as stream:
        counts = {Path(row["image"]).name: row["objects"] for row in csv.DictReader(stream)}
    assert counts == {"a.tif": "2", "b.tif": "1"}


def test_every_scene_gets_a_result(mmnn, model):
    with tifffile.TiffWriter("two.ome.tif") as writer:
        for width in (96, 50):
            writer.write(spots()[0][:, :width], metadata={"axes": "YX"})
    assert mmnn("predict", "m.json", "two.ome.tif", "-o", "out")[0] == 0
    assert [tifffile.imread(f"out/two_scene{k}_labels.tif").shape for k in (0, 1)] == [
        (64, 96),
        (64, 50),
    ]


@pytest.mark.parametrize("source", ["stack.tif", "stack.zarr"])
@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
def test_scores_and_objects_keep_axes_and_calibration(mmnn, model, source, suffix):
    from napari_mmnn._io.writers.image import write_image

    stack = np.stack([spots(seed)[0] for seed in range(2)])
    tifffile.imwrite(
        "stack.tif", stack, imagej=True, resolution=(4, 4), metadata={"axes": "TYX", "unit": "um"}
    )
    write_image("stack.zarr", read_image("stack.tif"), labels=True)
    model.with_objects(min_size=20).save("m.json")
    assert mmnn("predict", "m.json", source, "-o", f"out/r{suffix}", "--scores")[0] == 0
    labels, scores = read_image(f"out/r{suffix}"), read_image(f"out/r_scores{suffix}")
    assert (labels.axes, labels.spacing["X"], labels.unit) == ("TYX", 0.25, "µm")
    assert np.array_equal(labels.data[:], model.predict(stack, "TYX"))
    assert np.array_equal(scores.read(scores.whole)[:, :, 0], model.scores(stack, "TYX"))
    with Path("out/r_objects.csv").open(encoding="utf-8-sig") as stream:
        areas = [float(row["area (µm²)"]) for row in csv.DictReader(stream)]
    assert sum(areas) == np.count_nonzero(labels.data[:]) / 16
    assert len(listing("out")) == 4


def test_a_killed_run_leaves_nothing_finished_and_resumes(mmnn, model, monkeypatch):
    image = large_store(6, 190)
    command = ["predict", "m.json", "big.zarr", "-o", "out/labels.zarr"]
    done = Path("out/.labels.zarr.unfinished/done")
    with subprocess.Popen(
        [sys.executable, "-c", "from napari_mmnn._cli import main; main()", *command]
    ) as process:
        while process.poll() is None and not (done.is_dir() and len(listing(done)) >= 2):
            time.sleep(0.005)
        process.kill()
    assert listing("out") == [".labels.zarr.unfinished"]
    finished, redone, predict_chunk = len(listing(done)), [], chunks.predict_chunk
    monkeypatch.setattr(chunks, "predict_chunk", lambda *job: redone.append(predict_chunk(*job)))
    assert mmnn(*command, "--resume")[0] == 0
    assert len(redone) == 18 - finished
    assert listing("out") == ["labels.zarr"]
    assert np.array_equal(zarr.open("out/labels.zarr")["0"][:], model.predict(image))
    assert np.array_equal(zarr.open("out/labels.zarr")["1"][:], model.predict(image)[::2, ::2])


@pytest.mark.parametrize("change", ["model", "input"])
def test_resuming_after_a_change_mixes_nothing(mmnn, model, monkeypatch, change):
    image, predict_chunk = large_store(5, 24), chunks.predict_chunk

    def fail_on_the_last(assignment, box):
        if box[3].start >= 2048:
            raise OSError("disk full")
        predict_chunk(assignment, box)

    with monkeypatch.context() as patch:
        patch.setattr(chunks, "predict_chunk", fail_on_the_last)
        assert "disk full" in mmnn("predict", "m.json", "big.zarr", "-o", "r.zarr")[1]
    if change == "model":
        model = model.with_threshold(0.6)
        model.save("m.json")
    else:
        zarr.open_array("big.zarr")[:] = image = np.roll(image, 17, axis=0)
    mmnn("predict", "m.json", "big.zarr", "-o", "r.zarr", "--resume")
    assert np.array_equal(zarr.open("r.zarr")["0"][:], model.predict(image))
