"""Names, folders and plate maps become columns and groups."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from folders import contents, counts, rows, write, write_images
from scenes import POINTS, spots

from napari_mmnn import Example, MmnnError, MmnnWarning, fit, read, run_batch
from napari_mmnn._batch.run import batch
from napari_mmnn._batch.store.folder import read_folder

NAMES = "{well}_s{site}_{channel}.tif"


def column(name, table="out/counts.csv"):
    return [row[name] for row in rows(table)]


def groups():
    return [result.group for result in read_folder(Path("out")).in_order]


def write_plate(folder="in", wells=("A01", "B02")):
    """Two nuclei in each well, in a file of their own. GFP is 10 in the first well, then 20."""
    for number, well in enumerate(wells, 1):
        write(f"{folder}/{well}_s1_DAPI.tif", spots(number)[0])
        write(f"{folder}/{well}_s1_GFP.tif", np.full(spots()[0].shape, 10 * number, np.uint8))


@pytest.fixture
def plate(mmnn):
    write_plate()
    Path("plate.csv").write_text("Well,Dose,Drug\na-1,0,none\nB2,5,taxol\n")
    image = read("in/A01_s1_GFP.tif", names=NAMES)
    model = fit(Example(image, POINTS, [1, 0]), channels=["DAPI"]).with_objects(min_size=20)
    model.save("m.json")
    return model


@pytest.fixture
def no_segmenting(monkeypatch):
    return lambda: monkeypatch.setattr(batch, "run_job", lambda *_: pytest.fail("segmented"))


def test_the_files_of_a_well_are_one_image_with_its_row_of_the_plate_map(plate, predict):
    status, printed = predict(
        "in", "--names", NAMES, "--metadata", "plate.csv", "--group-by", "dose"
    )
    assert status == 0, printed
    assert counts() == {"in/A01_s1": 2, "in/B02_s1": 2}
    assert (column("well"), column("Dose"), groups()) == (["A01", "B02"], ["0", "5"], ["0", "5"])
    assert set(map(float, column("mean intensity GFP", "out/B02_s1_objects.csv"))) == {20}
    assert read_folder(Path("out")).in_order[1].image().channels == ("DAPI", "GFP")


@pytest.mark.parametrize("flags", [[], ["--resume"]])
def test_other_groups_and_another_plate_map_segment_nothing(plate, predict, no_segmenting, flags):
    predict("in", "--names", NAMES)
    no_segmenting()
    assert predict("in", "--names", NAMES, "--metadata", "plate.csv", *flags)[0] == 0
    assert predict("in", "--names", NAMES, "--group-by", "Drug,Dose", *flags)[0] == 0
    assert groups() == ["none, 0", "taxol, 5"]
    Path("plate.csv").write_text("Well,Dose,Drug\nA1,1,none\nC3,7,taxol\n")
    printed = predict("in", "--names", NAMES, "--metadata", "plate.csv", *flags)[1]
    assert column("Dose") == ["1", ""]
    assert re.search(r"no row for these images: B02_s1.*have no image: C3", printed, re.S)
    assert not list(Path("out").glob("*-2*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--metadata", "plate.csv", "--group-by", "Time"], "Choose from: well, site, Dose, Drug"),
        (["--metadata", "absent.csv"], "does not exist"),
        (["--slices"], "not both"),
    ],
)
def test_a_design_that_does_not_fit_is_refused_before_the_work(plate, predict, options, message):
    status, printed = predict("in", "--names", NAMES, *options)
    assert status == 1
    assert message in printed
    assert not list(Path("out").glob("*.tif"))


def test_a_missing_channel_is_named_and_a_changed_one_is_done_again(plate, predict):
    write_plate(wells=("A01", "B02", "C03"))
    Path("in/C03_s1_GFP.tif").unlink()
    status, printed = predict("in", "--names", NAMES)
    assert (status, len(counts())) == (1, 2)
    assert "C03_s1 is missing the channel GFP" in printed
    write_plate(wells=("A01", "C03", "B02"))
    assert "2 written, 1 already there" in predict("in", "--names", NAMES, "--resume")[1]
    assert set(map(float, column("mean intensity GFP", "out/B02_s1_objects.csv"))) == {30}


def test_unjoined_channels_get_the_option_to_use_and_stay_out_of_its_tables(counter, predict):
    write_plate()
    printed = predict("in")[1]
    (pattern,) = re.findall(r'Warning: .*--names "(.*)"', printed)
    assert "--names" in Path("out/report.html").read_text(encoding="utf-8")
    before = contents("out")
    image = read("in/A01_s1_GFP.tif", names=pattern)
    fit(Example(image, POINTS, [1, 0]), channels=["DAPI"]).with_objects(min_size=20).save("m.json")
    assert predict("in", "--names", pattern)[0] == 0
    assert counts("out/counts-2.csv") == {"in/A01_s1": 2, "in/B02_s1": 2}
    assert before.items() <= contents("out").items()


def test_a_parent_folder_gives_groups_that_a_single_run_keeps(counter, predict):
    write_images("in/control/a.tif", "in/treated/day 1/a.tif")
    assert predict("in")[0] == 0
    assert column("folder") == groups() == ["control", "treated/day 1"]
    predict("in/control/a.tif", "--resume")
    assert groups() == ["control", "treated/day 1"]
    predict("in", "--group-by", "")
    assert groups() == ["", ""]


def test_a_folder_for_each_channel_is_no_group(plate, predict):
    for path in Path("in").iterdir():
        well, _, channel = path.stem.split("_")
        Path("by", well, channel).mkdir(parents=True)
        shutil.copy(path, Path("by", well, channel, "a.tif"))
    assert predict("by", "--names", "{channel}/{name}.tif")[0] == 0
    assert (counts(), groups()) == ({"by/A01/a": 2, "by/B02/a": 2}, ["A01", "B02"])


@pytest.mark.parametrize("spelling", ["a", "a.tif", "in/a.tif", "in\\a.tif"])
def test_a_table_may_name_the_images(counter, predict, spelling):
    write_images("in/a.tif")
    Path("in/map.csv").write_text(f"IMAGE,objects\n{spelling},many\n")
    printed = predict("in", "--metadata", "in/map.csv")[1]
    assert (column("objects (metadata)"), column("objects")) == (["many"], ["2"])
    assert "Warning" not in printed


def test_a_plate_names_its_wells(counter, predict):
    store = zarr.open_group("p1.zarr", mode="w", zarr_format=2)
    store.attrs["plate"] = {"version": "0.4", "wells": [{"path": "B/2"}, {"path": "C/10"}]}
    for well in ("B/2", "C/10"):
        store.require_group(well).attrs["well"] = {"images": [{"path": "0"}]}
        site = store.require_group(f"{well}/0")
        site.create_array("0", data=spots()[0])
        axes = [{"name": name, "type": "space"} for name in "yx"]
        site.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [{"path": "0"}]}]
    assert predict("p1.zarr")[0] == 0
    assert (column("plate"), column("well")) == (["p1", "p1"], ["B02", "C10"])


def test_python_gives_the_tables_and_warnings_of_the_command(plate, predict):
    Path("plate.csv").write_text("Well,Dose\nA1,0\n")
    predict("in", "--names", NAMES, "--metadata", "plate.csv", "--group-by", "Dose")
    with pytest.warns(MmnnWarning, match="no row for these images: B02_s1"):
        files = run_batch(plate, "in", "mine", names=NAMES, metadata="plate.csv", group_by="Dose")
    for name, path in files.items():
        if name.endswith(".csv"):
            assert path.read_bytes() == Path("out", name).read_bytes()
    assert "counts.csv" in files
    with pytest.raises(MmnnError, match='existing="resume"'):
        run_batch(plate, "in", "mine", names=NAMES)
