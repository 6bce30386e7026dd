"""Folders of results that earlier releases wrote. Never write these files again."""

import json
from pathlib import Path
from zipfile import ZipFile

import pytest
from folders import contents, counts, rows

from napari_mmnn import MmnnError
from napari_mmnn._batch.spot_check import check_folder
from napari_mmnn._batch.store.folder import read_folder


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
