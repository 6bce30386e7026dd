"""A folder's tables agree with its results, whatever was run into it before."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from folders import contents, counts, listing, rows, write, write_images
from scenes import spots

from napari_mmnn import Model, __version__, load
from napari_mmnn._batch.options import Options
from napari_mmnn._batch.run import job
from napari_mmnn._batch.run.batch import run_folder
from napari_mmnn._batch.store.folder import read_folder
from napari_mmnn._errors import Cancelled

TWO = {"in/a.tif": 2, "in/b.tif": 2}


@pytest.fixture
def done(counter, predict):
    write_images(*TWO)
    assert predict("in")[0] == 0
    return counter


def only_large(model):
    """Finds one of the two discs."""
    model = model.with_objects(min_size=450)
    model.save("m.json")
    return model


def test_the_folder_keeps_model_version_and_settings(counter, predict):
    write_images(*TWO)
    predict("in", "--spacing", "0.5", "--set", "min_size=450")
    kept = json.loads(Path("out/batch.json").read_text(encoding="utf-8"))
    assert (kept["release"], kept["settings"]) == (__version__, {"spacing": [0.5, 0.5]})
    assert len(load("out/model.mmnn.json").measure(tifffile.imread("in/a.tif"))[1]) == 1
    area = rows("out/areas.csv")[1]
    assert float(area["area (µm²)"]) == np.count_nonzero(tifffile.imread("out/a_labels.tif")) / 4


def test_a_second_run_says_that_the_results_exist(done, predict):
    before = contents("out")
    status, printed = predict("in")
    assert status == 1
    assert "2 image(s) already exist" in printed
    assert "failed" not in printed.lower()
    assert contents("out") == before


@pytest.mark.parametrize("change", ["model", "--spacing 2,2", "--relative-to 0"])
def test_resume_refuses_another_model_or_setting(done, predict, change):
    write_images("in/c.tif")
    before = contents("out")
    if change == "model":
        only_large(done)
    status, printed = predict("in", "--resume", *(change.split() if change != "model" else ()))
    assert status == 1
    assert "does not mix" in printed
    assert contents("out") == before


def test_another_model_on_other_images_gets_tables_of_its_own(done, predict):
    write_images("more/c.tif")
    only_large(done)
    assert predict("more", "--resume")[0] == 0
    assert (counts(), counts("out/counts-2.csv")) == (TWO, {"more/c.tif": 1})
    sizes = [load(f"out/model{n}.mmnn.json").spec.objects.min_size for n in ("", "-2")]
    assert sizes == [20, 450]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no time of last change")
def test_resume_does_again_what_changed_and_only_that(done, predict):
    before = Path("in/b.tif").stat()
    write("in/b.tif", np.where(np.arange(96) < 45, spots()[0], 50).astype(np.uint8))
    os.utime("in/b.tif", ns=(before.st_atime_ns, before.st_mtime_ns))
    os.utime("in/a.tif", (0, 0))  # as after copying
    assert "1 written, 1 already there" in predict("in", "--resume")[1]
    assert counts() == {"in/a.tif": 2, "in/b.tif": 1}
    Path("in/b.tif").write_text("damaged")
    assert (predict("in", "--resume")[0], counts()) == (1, {"in/a.tif": 2})


def test_resume_checks_every_file_of_an_image(counter, predict):
    names = [f"in/t{k}.ome.tif" for k in range(2)]
    planes = "".join(
        f'<TiffData FirstT="{k}" IFD="0" PlaneCount="1"><UUID FileName="t{k}.ome.tif">urn:uuid:{k}'
        "</UUID></TiffData>"
        for k in range(2)
    )

    def save(k, pixels):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint8" SizeX="96"'
            f' SizeY="64" SizeZ="1" SizeC="1" SizeT="2" DimensionOrder="XYZCT"><Channel ID="C:0" '
            f'SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        write(names[k], pixels, metadata=None, description=xml)

    save(0, spots()[0]), save(1, spots()[0])
    predict("in")
    assert [row["objects"] for row in rows("out/counts.csv")] == ["2", "2"]
    save(1, np.where(np.arange(96) < 45, spots()[0], 50).astype(np.uint8))
    predict(names[0], "--resume")
    assert [(row["t"], row["objects"]) for row in rows("out/counts.csv")] == [
        ("0", "2"),
        ("1", "1"),
    ]


def test_another_folders_images_do_not_take_the_results(done, predict):
    write("day2/a.tif", np.tile(spots()[0], (2, 2)))
    write_images("day2/c.tif")
    status, printed = predict("day2", "--resume")
    assert status == 1
    assert f"was made from {Path('in/a.tif')}" in printed
    assert counts() == TWO | {"day2/c.tif": 2}
    predict("day2", "--overwrite")
    assert counts() == {"day2/a.tif": 8, "day2/c.tif": 2, "in/b.tif": 2}


def test_images_may_be_moved(done, predict):
    Path("in").rename("moved")
    assert "0 written, 2 already there" in predict("moved", "--resume")[1]
    assert counts() == {"moved/a.tif": 2, "moved/b.tif": 2}
    assert read_folder(Path("out")).results[0].source == Path("moved/a.tif").resolve()


def test_a_renamed_image_counts_once_and_a_deleted_one_is_named(done, predict):
    Path("in/a.tif").rename("in/c.tif")
    Path("in/b.tif").unlink()
    printed = predict("in", "--resume")[1]
    assert counts() == {"in/b.tif": 2, "in/c.tif": 2}
    assert f"files are gone: {Path('in/b.tif')}." in printed
    assert f"It is now {Path('in/c.tif')}" in printed
    assert "also hold 1 image(s) of earlier runs" in printed


def test_results_that_were_deleted_or_edited_leave_the_tables(done, predict):
    write_images("in/c.tif", "in/d.tif")
    predict("in", "--resume")
    for path in Path("out").glob("a_*"):
        path.unlink()
    lines = Path("out/b_objects.csv").read_bytes().splitlines(keepends=True)
    Path("out/b_objects.csv").write_bytes(b"".join(lines[:-1]))
    saved_again = Path("out/c_objects.csv").read_bytes().replace(b'"', b"")
    Path("out/c_objects.csv").write_bytes(saved_again)
    printed = predict("in/d.tif", "--resume")[1]
    assert "b_objects.csv was changed" in printed
    assert counts() == {"in/c.tif": 2, "in/d.tif": 2}
    assert {row["image"] for row in rows("out/areas.csv")} == {str(Path(name)) for name in counts()}
    assert len(rows("out/b_objects.csv")) == 1


def test_results_with_no_record_are_kept_only_if_they_are_this_models(done, predict):
    shutil.rmtree("out/.mmnn-batch")
    for name in ("areas.csv", "counts.csv", "report.html", "batch.json"):
        Path("out", name).unlink()
    write("out/b_labels.tif", np.ones((64, 96), np.uint8))
    before = contents("out")
    status, printed = predict("in", "--resume")
    assert (status, counts()) == (1, {"in/a.tif": 2})
    assert "is not what this model gives" in printed
    assert before.items() <= contents("out").items()
    assert not list(Path("out").glob(".*.unfinished"))


def test_overwriting_leaves_nothing_of_the_old_model(done, predict):
    predict("in", "--resume", "--scores")
    Model(done.spec.changed(objects=None)).save("m.json")
    predict("in", "--overwrite", "--format", "png")
    assert listing("out") == ["a_labels.png", "b_labels.png"]
    assert len(rows("out/areas.csv")) == 4


def test_a_stopped_overwrite_mixes_nothing_and_resumes(done, predict):
    def stop(outcome):
        raise Cancelled

    spec = only_large(done).spec
    with pytest.raises(Cancelled):
        run_folder(spec, ["in"], Path("out"), Options(existing="overwrite"), finished=stop)
    assert (counts(), counts("out/counts-2.csv")) == ({"in/b.tif": 2}, {"in/a.tif": 1})
    assert "1 written, 1 already there" in predict("in", "--resume")[1]
    assert counts() == {"in/a.tif": 1, "in/b.tif": 1}
    assert not list(Path("out").glob("*-2*"))


def test_no_table_is_there_while_results_change(done, predict, monkeypatch):
    seen, move = [], job.move_into_place
    monkeypatch.setattr(job, "move_into_place", lambda *a: (seen.extend(contents("out")), move(*a)))
    predict("in", "--overwrite")
    assert "model.mmnn.json" in seen
    assert not {"counts.csv", "areas.csv", "report.html"} & set(seen)


@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
def test_a_users_files_are_never_replaced(done, predict, flag):
    names = ["areas.csv", "report.html", "model.mmnn.json", "counts.csv", "batch.json"]
    for name in names:
        Path("out", name).write_text("mine")
    for _ in range(2):
        assert "report-2.html" in predict("in", flag)[1]
    assert {Path("out", name).read_text() for name in names} == {"mine"}
    assert counts("out/counts-2.csv") == TWO
    assert not list(Path("out").glob("*-3*"))


def test_the_folders_own_model_can_run_into_it(done, mmnn):
    write_images("in/c.tif")
    assert mmnn("predict", "out/model.mmnn.json", "in", "-o", "out", "--resume")[0] == 0
    assert len(counts()) == 3
