"""Each image of the experiment is counted once, as it was meant, or is named."""

import io
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr
from folders import counts, listing, rows, write, write_images
from scenes import CLASSES, POINTS, spots

from napari_mmnn import Example, MmnnWarning, fit
from napari_mmnn._cli import main
from napari_mmnn._image.view import as_image
from napari_mmnn._io.writers.image import write_image


def movie(frames=3):
    return np.stack([spots(t)[0] for t in range(frames)])


def test_what_a_folder_holds_beside_images_is_named(counter, predict):
    write_images("in/a.tif", "in/deeper/b.tif", "in/.hidden.tif")
    Path("in/c.oib").write_bytes(b"an image in a format that cannot be read")
    printed = predict("in")[1]
    assert counts() == {"in/a.tif": 2}
    assert "c.oib" in printed
    assert "deeper" in printed
    assert "c.oib" in Path("out/report.html").read_text(encoding="utf-8")


def test_results_and_repeats_are_not_counted(counter, mmnn, predict):
    write_images("in/a.tif", "in/stained_objects.tif")
    mmnn("predict", "m.json", "in", "-o", "in", "--scores", "--probabilities")
    mmnn("predict", "m.json", "in/a.tif", "-o", "in/renamed.tif")
    mmnn("predict", "m.json", "in", "-o", "in/results", "--format", "zarr")
    predict("in", "in/**/*", "./in/../in/a.tif")
    assert counts() == {"in/a.tif": 2, "in/stained_objects.tif": 2}


def test_masks_and_previews_are_left_out_and_copies_are_named(counter, predict):
    write_images("in/a.tif", "in/a_cp_masks.tif", "in/a_thumb_1.tif", "in/a_gel_mask.tif")
    Path("in/copy.tif").write_bytes(Path("in/a.tif").read_bytes())
    printed = predict("in")[1]
    assert list(counts()) == ["in/a.tif", "in/a_gel_mask.tif", "in/copy.tif"]
    assert f"each counted: {Path('in/a.tif')} and {Path('in/copy.tif')}." in printed
    assert "a_cp_masks.tif" in printed
    assert "a_thumb_1.tif" in printed


def test_a_colour_mode_that_does_not_fit_is_named_as_the_cause(predict):
    rgb = np.dstack([spots(k)[0] for k in range(3)])
    fit(Example(rgb, POINTS, CLASSES)).save("m.json")
    palette = np.random.default_rng(0).integers(2**16, size=(3, 256), dtype=np.uint16)
    write("in/a.tif", rgb[..., 0], colormap=palette)
    write("in/b.tif", np.dstack([rgb, spots()[1]]))
    first, second = predict("in")[1].split("[2/2]")
    assert "indexed colours" in first and "transparent" in second


def test_a_movie_is_counted_by_time_point(counter, predict):
    write("in/movie.tif", movie(), imagej=True, metadata={"axes": "TYX"})
    write_images("in/still.tif")
    printed = predict("in")[1]
    table = rows("out/counts.csv")
    assert list(table[0])[:4] == ["image", "class", "class name", "objects"]
    assert [(row["t"], row["objects"]) for row in table] == [(t, "2") for t in ("0", "1", "2", "")]
    assert "2 objects per time point" in printed
    assert "8 objects" not in printed


@pytest.mark.parametrize(("trained", "saved"), [("TYX", "ZYX"), ("ZYX", "TYX")])
def test_time_and_depth_that_differ_from_training_get_a_warning(predict, trained, saved):
    points = np.column_stack([[0, 0], POINTS])
    fit(Example(movie(), points, CLASSES, axes=trained), slicewise=True).save("m.json")
    write("in/named.tif", movie(), imagej=True, metadata={"axes": saved})
    write("in/plain.tif", movie(), metadata=None, photometric="minisblack")
    named, plain = predict("in")[1].splitlines()[:2]
    assert f"give the axes {trained}" in named
    assert f"read as {trained}" in plain
    assert "Warning" not in plain


@pytest.mark.parametrize("floor", [0, 300, 2000])
def test_fewer_bits_get_a_warning_and_an_empty_field_does_not(floor):
    mask, noise = spots()[1], np.random.default_rng(0).normal(floor, 300, (64, 96))
    image = np.clip(30000.0 * mask + noise, 0, None).astype(np.uint16)
    model = fit(Example(image, POINTS, CLASSES))
    with warnings.catch_warnings(record=True, action="always") as said:
        labels = model.predict(image >> 2)  # within what the model can make up for
    assert said or np.mean(labels == mask) > 0.98
    for bits in (4, 8):
        with pytest.warns(MmnnWarning, match="bit depth"):
            model.predict(image >> bits)
    assert not model.predict(np.clip(noise, 0, None).astype(np.uint16)).any()


def test_a_folder_of_slices_is_one_image(counter, predict):
    for stack in "ab":
        for z in range(3):
            write(f"in/{stack}/z{z}.tif", spots(z)[0])
    assert predict("in", "--slices", "--axes", "ZYX", "--spacing", "2,0.5,0.5")[0] == 0
    assert counts() == {"in/a": 2, "in/b": 2}
    voxels = np.count_nonzero(tifffile.imread("out/a_labels.tif"))
    assert float(rows("out/areas.csv")[1]["volume (µm³)"]) == voxels / 2 > 1000


def test_names_that_differ_only_in_case_or_accents_get_distinct_results(model, predict):
    names = ["x/Well.tif", "y/well.tif", "x/caf\u00e9.tif", "y/cafe\u0301.tif"]
    write_images(*names, "z/WELL.tif")
    assert predict(*names)[0] == predict("z", "--resume")[0] == 0
    folded = {name.casefold().replace("e\u0301", "\u00e9") for name in listing("out")}
    assert len(folded) == 5


@pytest.mark.skipif(sys.platform == "win32", reason="the test itself could not make the files")
def test_a_long_name_works_and_one_too_long_stops_no_other(counter, predict):
    write_images(f"in/{'a' * 240}.tif", f"in/{'b' * 250}.tif", "in/c.tif")
    status, printed = predict("in")
    assert (status, len(counts())) == (1, 2)
    assert "shorten the name" in printed


def test_a_log_that_cannot_spell_a_name_stops_nothing(counter, monkeypatch):
    write_images("in/10\u03bcM.tif", "in/z.tif")
    log = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", log)
    with pytest.raises(SystemExit, match="0"):
        main(["predict", "m.json", "in", "-o", "out"])
    assert counts() == {"in/10\u03bcM.tif": 2, "in/z.tif": 2}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
def test_a_name_that_is_no_text_is_counted_and_resumed(counter, predict):
    write_images(os.fsdecode(b"in/10\xb5M.tif"))
    assert predict("in")[0] == 0
    assert "1 already there" in predict("in", "--resume")[1]
    assert list(counts().values()) == [2]


def test_tables_keep_their_types_in_pandas(counter, predict):
    write_images('in/a, "b".tif' if sys.platform != "win32" else "in/a, b.tif", "in/c.tif")
    predict("in")
    areas = pd.read_csv("out/areas.csv")
    assert areas["image"].nunique() == 2
    assert areas.groupby("image")["fraction"].sum().tolist() == pytest.approx([1, 1])
    assert [areas[name].dtype.kind for name in ("class", "pixels", "doubtful")] == ["i", "i", "b"]


def test_each_well_of_a_zarr_plate_is_an_image_of_its_own(counter, predict):
    zarr.create_group("plate.zarr", zarr_format=2).create_group("A")
    for well in (1, 2):
        write_image(f"plate.zarr/A/{well}.zarr", as_image(np.tile(spots()[0], well)), labels=True)
    predict("plate.zarr")
    assert counts() == {"plate.zarr, scene 0": 2, "plate.zarr, scene 1": 4}
    zarr.open_array("plate.zarr/A/2.zarr/0")[:, :96] = 50
    assert "1 written, 1 already there" in predict("plate.zarr", "--resume")[1]
    assert list(counts().values()) == [2, 2]
