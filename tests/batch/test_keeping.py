"""No run destroys or swaps another's results, and a moved experiment stays whole."""

import gzip
import json
import os
import shutil
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import zarr
from folders import contents, counts, rows, write, write_images
from scenes import spots

from napari_mmnn import MmnnError
from napari_mmnn._batch.options import Options
from napari_mmnn._batch.run.batch import Author, run_folder
from napari_mmnn._batch.store import locks
from napari_mmnn._batch.store.folder import read_folder

OUT = Path("out")


def run_as(project, model, source="in", **options):
    """As the dock runs it. Also gives the numbers of results that were to be replaced."""
    asked = []
    author = Author(project, lambda *numbers: asked.append(numbers))
    return run_folder(model.spec, [source], OUT, Options(**options), author=author), asked


def test_a_project_replaces_only_what_it_made_from_these_images(counter):
    write_images("in/a.tif", "in/b.tif", "other/a.tif")
    strict = counter.with_objects(min_size=450)
    run_as("first", counter)
    before = contents(OUT)
    assert run_as("second", strict)[0].count("exists") == 2
    assert run_as("first", strict, "other")[0].count("exists") == 1
    assert contents(OUT) == before

    assert run_as("first", strict)[1] == [(2, 0)]
    assert counts() == {"in/a.tif": 1, "in/b.tif": 1}
    Path("out/a_objects.csv").write_text("edited")
    assert run_as("first", counter, existing="overwrite")[1] == [(1, 1)]


def test_finished_tables_keep_their_names_and_content(counter):
    write_images("in/a.tif", "more/b.tif", "last/c.tif")
    run_as("first", counter)
    before = contents(OUT)
    for size, source in (450, "more"), (1000, "last"), (30, "more"):
        run_as(source, counter.with_objects(min_size=size), source)
        assert before.items() <= contents(OUT).items()
    assert (counts("out/counts-2.csv"), counts("out/counts-3.csv")) == (
        {"more/b.tif": 2},
        {"last/c.tif": 0},
    )
    assert [result.title for result in read_folder(OUT, "first").results] == [str(Path("in/a.tif"))]


def test_a_second_run_on_the_same_images_is_refused_and_one_on_others_is_not(counter):
    write_images("in/a.tif", "in/b.tif", "more/c.tif")

    def meanwhile(outcome):
        with pytest.raises(MmnnError, match="Another run is writing"):
            run_as("second", counter.with_objects(min_size=450), existing="overwrite")
        run_folder(counter.spec, ["more"], OUT, Options(existing="resume"))

    run_folder(counter.spec, ["in"], OUT, finished=meanwhile)
    assert counts() == {"in/a.tif": 2, "in/b.tif": 2, "more/c.tif": 2}


@pytest.mark.parametrize(("age", "is_free"), [(1, False), (2 * locks.ABANDONED_SECONDS, True)])
def test_a_lock_of_another_computer_holds_until_it_is_no_longer_renewed(tmp_path, age, is_free):
    lock = tmp_path / "lock"
    lock.write_text(json.dumps(locks.Owner("another computer", 1, 0, [])))
    os.utime(lock, (lock.stat().st_mtime - age,) * 2)
    try:
        with locks.exclusive_or_refuse(lock, tmp_path / "a.tif"):
            assert is_free
    except MmnnError:
        assert not is_free
    assert lock.exists() != is_free


def test_the_note_of_a_failed_run_is_not_in_the_next_report(counter, predict):
    Path("wrong").mkdir()
    Path("wrong/broken.tif").write_text("no image")
    Path("wrong/notes.doc").write_text("")
    assert predict("wrong")[0] == 1
    write_images("in/a.tif")
    assert predict("in")[0] == 0
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "broken.tif" not in report
    assert "notes.doc" not in report


def test_a_moved_experiment_finds_its_images_and_regions(counter, mmnn):
    write_images("here/in/a.tif")
    left = np.zeros(spots()[0].shape, np.uint8)
    left[:, :48] = 1
    write("here/regions/a.tif", left)
    mmnn("predict", "m.json", "here/in", "--regions", "here/regions", "-o", "here/out")
    shutil.move("here", "there")
    (result,) = read_folder(Path("there/out")).results
    assert np.array_equal(result.regions(result.image()).data, left)
    arguments = "there/in", "--regions", "there/regions", "-o", "there/out", "--resume"
    assert "0 written, 1 already there" in mmnn("predict", "m.json", *arguments)[1]
    assert counts("there/out/counts.csv") == {"there/in/a.tif": 1}


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("café.tif", unicodedata.normalize("NFD", "CAFÉ_mask.tif")),
        ("a.ome.tif", "a.ome_mask.tif"),
        ("a [1].tif", "a [1].tif_cp_masks.tif"),
    ],
)
def test_ordinary_names_are_paired(counter, predict, image, mask):
    write(f"in [2024]/{image}", spots()[0])
    write(f"masks/{mask}", 5 * spots()[1][:, :].astype(np.uint8) * (np.arange(96) < 48))
    assert predict("in [2024]/*.tif", "--objects-from", "masks")[0] == 0
    assert list(counts().values()) == [1]


def test_a_stack_too_deep_to_count_is_refused_before_it_is_segmented(counter, predict):
    zarr.create_array("deep.zarr", shape=(2**16, 8, 8), dtype="u1", dimension_names=list("zyx"))
    status, printed = predict("deep.zarr")
    assert status == 1
    assert "65,535 slices" in printed
    assert not list(OUT.glob(".*.unfinished"))


def test_a_pixel_size_that_overrules_the_files_is_said(counter, predict):
    sizes = {"axes": "YX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    write("in/a.ome.tif", spots()[0], ome=True, metadata=sizes)
    assert "0.5" not in predict("in", "--spacing", "0.5")[1]
    assert "0.5" in predict("in", "--spacing", "2", "--overwrite")[1]
    assert "area (µm²)" in rows("out/a_objects.csv")[0]


def test_compressed_outlines_are_paired(counter, predict):
    write_images("in/a.tif")
    square = {"type": "Polygon", "coordinates": [[[0, 0], [48, 0], [48, 64], [0, 64], [0, 0]]]}
    Path("regions").mkdir()
    with gzip.open("regions/a.geojson.gz", "wt") as file:
        json.dump({"type": "Feature", "geometry": square, "properties": {}}, file)
    assert predict("in", "--regions", "regions")[0] == 0
    assert counts() == {"in/a.tif": 1}
