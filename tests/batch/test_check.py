"""`mmnn check`, with answers simulated from the masks."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from imageio.v3 import imread
from matplotlib import pyplot
from matplotlib.backend_bases import KeyEvent
from scenes import spots

from napari_mmnn import load
from napari_mmnn._batch.spot_check import check_folder, surroundings
from napari_mmnn._batch.store.folder import read_folder
from napari_mmnn._checks.pixels.checker import Question
from napari_mmnn._cli.questions import Questions, in_window

MASKS = {"a.tif": spots()[1], "b.tif": spots()[1][:, :48]}


@pytest.fixture
def folder(model, predict):
    for name, mask in MASKS.items():
        tifffile.imwrite(name, spots()[0][:, : mask.shape[1]])
    assert predict(*MASKS)[0] == 0
    return read_folder(Path("out"))


@pytest.fixture
def check(mmnn, monkeypatch):
    asked = []

    def look(prompt):
        name, point = prompt.split(": ")[1].removesuffix(" > ").split(" at ")
        asked.append((name, ast.literal_eval(point)))
        return str(MASKS[name][asked[-1][1]])

    monkeypatch.setattr("builtins.input", look)

    def run(*more):
        return *mmnn("check", "out", "--picture", "pixel.png", *more), asked

    return run


def test_the_folder_gets_intervals_and_keeps_its_answers(folder, check, predict):
    status, printed, asked = check("--count", 12)
    assert status == 0 and "Only 12 pixel(s)" in printed
    assert imread("pixel.png").ndim == 3
    status, printed, asked = check("--count", 30, "-o", "better.json")
    assert status == 0 and "30 answers over 2 image(s)" in printed
    assert len(asked) == len(set(asked)) == 30
    assert (load("better.json").predict(spots()[0]) == spots()[1]).mean() > 0.97

    table = pd.read_csv("out/spot-check.csv").query("`class` == 1").set_index("image")
    for name, mask in (MASKS | {"all images": np.hstack([*MASKS.values()])}).items():
        assert table["low"][name] < mask.mean() < table["high"][name] < 2 * mask.mean()
    assert "Spot check" in Path("out/report.html").read_text("utf-8")

    tifffile.imwrite("c.tif", spots(1)[0])
    printed = predict(".", "--resume")[1]
    assert "1 written" in printed and "check again" in printed
    assert not Path("out/spot-check.csv").exists()


def test_a_picture_of_the_users_is_not_replaced(folder, check):
    Path("pixel.png").write_text("mine")
    assert check()[0] == 1
    assert Path("pixel.png").read_text() == "mine"


def test_an_image_that_has_changed_since_the_batch_is_refused(folder, check):
    tifffile.imwrite("b.tif", spots()[0][:, 48:])
    status, printed, asked = check()
    assert status == 1 and "b.tif no longer gives the areas" in printed and not asked


def test_answers_outlive_an_error(folder, mmnn, monkeypatch):
    replies = iter(["?", "x", "0", "u", "1"])
    monkeypatch.setattr("builtins.input", lambda _: next(replies))
    with pytest.raises(StopIteration):
        mmnn("check", "out", "--picture", "pixel.png")
    assert [given for _, given in check_folder(folder).answers] == [None, 1]


def test_the_window_takes_one_key_for_each_answer(folder, mmnn, monkeypatch):
    def show():
        canvas = pyplot.gcf().canvas
        for key in "1", "shift", "0", "u", "?", "0", "1":
            KeyEvent("key_press_event", canvas, key)._process()

    pyplot.switch_backend("agg")
    assert "give --picture" in mmnn("check", "out")[1]
    monkeypatch.setattr(pyplot, "show", show)
    checker = check_folder(folder)
    in_window(Questions(folder, checker, 3))
    assert [given for _, given in checker.answers] == [1, None, 0]
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(("y", "x"), [(20, 30), (20, 31), (0, 0), (63, 95)])
def test_the_pixel_in_question_is_in_the_middle_and_not_covered(folder, y, x):
    picture = surroundings(folder, Question(0, (y, x), (0, 0, y, x)))
    middle = len(picture) // 2
    assert (picture[middle, middle] > 128).tolist() == [bool(spots()[1][y, x])] * 3
    assert picture[middle, middle + 15].tolist() == [255, 255, 0]
