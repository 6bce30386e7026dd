"""Folders of results that earlier releases wrote. Never write these files again."""

import json
from pathlib import Path
from zipfile import ZipFile

import pytest
from folders import contents, counts, rows

from napari_mmnn import MmnnError
from napari_mmnn._batch.spot_check import check_folder
from napari_mmnn._batch.store.folder import read_folder
from napari_mmnn._project.file import load_project


def unpack(name):
    with ZipFile(Path(__file__).parents[1] / "saved" / name) as archive:
        archive.extractall()


def test_results_from_before_folders_had_records_are_kept(predict):
    unpack("first-results.zip")
    before = contents("out")
    del before["counts.csv"]
    assert "0 written, 2 already there" in predict("in", "--resume")[1]
    assert before.items() <= contents("out").items()
    assert counts() == {"in/s0.tif": 2, "in/s1.tif": 2}
    assert "doubtful" in rows("out/counts.csv")[0]


def test_a_folder_of_version_1_opens_whole_and_resumes(predict):
    unpack("batch-v1.zip")
    folder = read_folder(Path("out"))
    assert [title for title, _ in folder.missing] == ["in/d.tif"]
    assert len(check_folder(folder).answers) == 20
    painted, drawn, _ = folder.in_order
    assert painted.regions(painted.image())[:, 0].tolist() == [3] * 20 + [0] * 8
    assert [shape.name for shape in drawn.regions(drawn.image())] == ["left"]

    areas = [row["pixels"] for row in rows("out/areas.csv")]
    printed = predict("in/c.tif", "--resume")[1]
    assert "0 written, 1 already there" in printed
    assert [row["pixels"] for row in rows("out/areas.csv")] == areas
    assert Path("out/spot-check.csv").exists()


def test_a_folder_of_a_later_version_is_refused(mmnn):
    unpack("batch-v1.zip")
    index = Path("out/.mmnn-batch/index.json")
    index.write_text(json.dumps(json.loads(index.read_bytes()) | {"version": 3}))
    with pytest.raises(MmnnError, match="upgrade"):
        read_folder(Path("out"))


def test_a_folder_of_version_2_opens_whole_and_resumes_from_its_project(mmnn):
    """Synthetic wells of two files each. The project has two given objects in the first well."""
    unpack("batch-v2.zip")
    project = load_project("plate.mmnn")
    assert project.images[0].image.channels == ("DAPI", "GFP")
    assert not project.images[0].missing
    folder = read_folder(Path("out"))
    assert [result.group for result in folder.in_order] == ["none", "taxol"]
    assert {result.record.project for result in folder.results} == {project.id}

    before = rows("out/counts.csv")
    arguments = "in", "--names", "{well}_{channel}.tif", "-o", "out", "--resume"
    assert "0 written, 2 already there" in mmnn("predict", "plate.mmnn", *arguments)[1]
    after = rows("out/counts.csv")
    for column in ("class name", "objects", "well", "Drug"):
        assert [row[column] for row in after] == [row[column] for row in before]


def test_a_projects_given_objects_keep_their_classes_in_a_batch(mmnn):
    unpack("batch-v2.zip")
    _, printed = mmnn("predict", "plate.mmnn", "in", "--names", "{well}_{channel}", "-o", "again")
    assert "2 objects (Tumor: 1, Stroma: 1)" in printed
    assert "A01 come from another tool, and those of the other images do not" in printed
    assert [row["class name"] for row in rows("again/A01_objects.csv")] == ["Tumor", "Stroma"]
    assert len(rows("again/B02_objects.csv")) == 2
