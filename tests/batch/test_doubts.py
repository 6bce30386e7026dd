"""Each fault puts its image first and names its cause, and sound images stay unmarked."""

import base64
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from folders import rows, write
from imageio.v3 import imread
from scipy import ndimage as ndi

from napari_mmnn import Example, Model, fit
from napari_mmnn._batch.run.batch import run_folder


def field(seed, cells=8):
    rng, (y, x) = np.random.default_rng(seed), np.indices((96, 160))
    mask = (np.hypot(y % 32 - 16, x % 32 - 16) < 9) & (y // 32 * 5 + x // 32 < cells)
    return 500 + 1500 * mask + rng.normal(0, 40, mask.shape)


@cache
def spec():
    example = Example(field(0).astype(np.uint16), [[16, 16], [90, 150]], [1, 0])
    return fit(example).with_objects(min_size=20).spec


def results(tmp_path, odd, peers=4, size=0.5):
    images = {f"{k}": (field(k, 7 + k), 0.5) for k in range(peers)} | {"odd": (odd, size)}
    for name, (pixels, step) in images.items():
        about = {"imagej": True, "resolution": (1 / step,) * 2, "metadata": {"unit": "um"}}
        write(tmp_path / f"{name}.tif", np.clip(pixels, 0, 4095).astype(np.uint16), **about)
    return run_folder(spec(), [str(tmp_path)], tmp_path / "out").folder.results


def with_fibres():
    return field(9) + 1200 * (np.indices((96, 160)).sum(axis=0) % 6 < 2)


@pytest.mark.parametrize(
    ("odd", "kind", "words"),
    [
        (field(9) * 3, "exposure", "saturated"),
        (field(9) * 1.95, "exposure", "times brighter"),
        (field(9) / 3, "exposure", "times darker"),
        (field(9) / 16, "input", "bit depth"),
        (ndi.gaussian_filter(field(9), 5), "focus", "out of focus"),
        (with_fibres(), "unlike", "unlike every prototype"),
        (field(9, cells=1), "result", "outlier"),
        (field(9, cells=0), "result", ""),
    ],
)
def test_a_fault_comes_first_and_alone(tmp_path, odd, kind, words):
    first, *others = results(tmp_path, odd)
    assert first.source.name == "odd.tif"
    assert any(doubt.kind == kind and words in doubt.text for doubt in first.doubts)
    assert [other.doubts for other in others] == [[]] * 4
    listed = rows(tmp_path / "out/doubts.csv")
    assert [row["reason"] for row in listed] == [doubt.text for doubt in first.doubts]


def test_an_empty_field_is_not_called_underexposed(tmp_path):
    assert [doubt.kind for doubt in results(tmp_path, field(9, cells=0))[0].doubts] == ["result"]


def test_another_pixel_size_than_the_rest(tmp_path):
    (doubt,) = results(tmp_path, field(9), size=0.25)[0].doubts
    assert doubt.text == "A pixel size of 0.25, where most images have 0.5."


@pytest.mark.parametrize(("gain", "kinds"), [(1, set()), (3, {"exposure"}), (0.3, {"exposure"})])
def test_one_image_alone_is_held_against_training(tmp_path, gain, kinds):
    (alone,) = results(tmp_path, field(9) * gain, peers=0)
    assert {doubt.kind for doubt in alone.doubts} & {"exposure", "focus"} == kinds
    assert Path(tmp_path, "out/doubts.csv").exists() == bool(kinds)


def test_a_real_difference_is_unlike_the_rest_and_a_fault_is_probably_wrong(tmp_path):
    write(tmp_path / "saturated.tif", np.clip(field(8) * 3, 0, 4095).astype(np.uint16))
    write(tmp_path / "sparse.tif", field(9, cells=1).astype(np.uint16))
    for k in range(4):
        write(tmp_path / f"{k}.tif", field(k, 9 + k).astype(np.uint16))
    run_folder(spec(), [str(tmp_path)], tmp_path / "out")
    listed = [row | {"image": Path(row["image"]).name} for row in rows(tmp_path / "out/doubts.csv")]
    assert (listed[0]["image"], listed[0]["verdict"]) == ("saturated.tif", "probably wrong")
    assert {row["verdict"] for row in listed if row["image"] == "sparse.tif"} == {"unlike the rest"}
    page = " ".join((tmp_path / "out/report.html").read_text("utf-8").split())
    assert "1 probably wrong, and 1 unlike the rest" in page


def test_a_group_is_not_doubted_for_differing_from_another(tmp_path):
    for group, cells, count in (("control", 14, 5), ("treated", 1, 2)):
        (tmp_path / "in" / group).mkdir(parents=True)
        for k in range(count):
            write(tmp_path / "in" / group / f"{k}.tif", field(k, cells).astype(np.uint16))
    write(tmp_path / "in/control/odd.tif", field(9, cells=1).astype(np.uint16))
    folder = run_folder(spec(), [str(tmp_path / "in")], tmp_path / "out").folder
    assert [result.source.name for result in folder.doubtful] == ["odd.tif"]


def test_a_thumbnail_draws_each_class_of_object_in_its_colour(tmp_path):
    pixels = field(0, 15)
    pixels[:32] += 900 * (pixels[:32] > 1200)  # the first row is brighter
    pixels = pixels.astype(np.uint16)
    model = Model(spec()).with_object_classes(pixels, [(48, 16), (16, 16)], ["dim", "bright"])
    write(tmp_path / "a.tif", pixels)
    (result,) = run_folder(model.spec, [str(tmp_path)], tmp_path / "out").folder.results
    picture = imread(base64.b64decode(result.record.findings.thumbnail)).astype(int)
    blueness = picture[..., 2] - picture[..., 0]
    first_row, other_rows = np.split(blueness, [len(picture) // 3])
    assert first_row.max() > 150 and first_row.min() > -100  # the second colour is blue
    assert other_rows.min() < -150 and other_rows.max() < 100  # the first is yellow
    assert "</span>bright" in (tmp_path / "out/report.html").read_text("utf-8")
