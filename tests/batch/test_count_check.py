"""A count check of a folder. The images are synthetic, and the answers are simulated."""

import re
import shutil
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from folders import write
from marked_scenes import disc_counter, disc_ids, field, within
from matplotlib import pyplot
from matplotlib.backend_bases import KeyEvent, MouseEvent

from napari_mmnn import Example, Model, fit, load
from napari_mmnn._batch import count_check, folder_checks, spot_check
from napari_mmnn._batch.store.folder import read_folder
from napari_mmnn._cli import frames
from napari_mmnn._experiment import measurements

FIELDS = {"control/a.tif": field(0), "control/b.tif": field(1, 25), "treated/c.tif": field(2, 30)}
HIDDEN_EVERY = 3  # in the treated image, every third disc is too faint for the model


def middles_of(title):
    return next(middles for name, (_, middles) in FIELDS.items() if Path(title).match(name))


@pytest.fixture
def images(mmnn):
    disc_counter().save("m.json")
    for name, (image, middles) in FIELDS.items():
        faint = disc_ids(middles[::HIDDEN_EVERY], image.shape, 6) > 0
        write(f"in/{name}", np.where(faint & ("treated" in name), image // 8 + 35, image))


@pytest.fixture
def folder(images, predict):
    assert predict("in")[0] == 0
    return read_folder(Path("out"))


@pytest.fixture
def check(mmnn, monkeypatch):
    """`mmnn check` in the terminal, where the true middles in each picture are typed."""
    ask = frames.in_terminal

    def in_terminal(picture, questions):
        def type_middles(prompt):
            middles = middles_of(prompt.split(": ")[1].removesuffix(" > "))
            seen = within(middles, questions.marking.picture.box[2:])
            return " ".join([*(f"{x},{y}" for y, x in seen), "n"])

        monkeypatch.setattr("builtins.input", type_middles)
        ask(picture, questions)

    monkeypatch.setattr(frames, "in_terminal", in_terminal)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
    return lambda *more: mmnn("check", "out", "--picture", "frame.png", "--overwrite", *more)


def answered(folder, goal):
    checker = count_check.check_folder(folder)
    checker.aim_for(goal)
    checker.ask_until(goal, lambda frame: middles_of(folder.in_order[frame.image].title))
    return checker


def report_rows(table_id):
    page = Path("out/report.html").read_text("utf-8")
    table = re.search(f'<table id="{table_id}">(.*?)</table>', page, re.DOTALL)[1]
    return [re.findall("<td>(.*?)</td>", row) for row in table.split("<tr>")[2:]]


def test_the_counts_get_intervals_in_the_tables_and_the_report(folder, check, predict):
    status, printed = check("--frames", 6)
    assert status == 0 and "Only 6 frame(s)" in printed and "95 % interval" in printed
    assert "Fewer than 4 frames were checked in the group" in printed
    pooled = pd.read_csv("out/count-check.csv").set_index("image").loc["all images"]
    assert pooled["unchecked objects"] == 85 and pooled["low"] <= 95 <= pooled["high"]
    assert report_rows("count-check")[0][2:5] == [
        str(pooled["objects"]),
        f"{pooled['low']} to {pooled['high']}",
        "85",
    ]

    status, printed = check("--frames", 40, "-o", "better.json")
    assert status == 0 and "95 objects (exact; 85 before the check)" in printed
    assert "Warning" not in printed
    counts = pd.read_csv("out/counts.csv")
    assert counts["objects"].tolist() == [40, 25, 20]
    assert counts["checked objects"].tolist() == counts["checked low"].tolist() == [40, 25, 30]
    assert load("better.json").spec.trained_on.count_check_frames > 6
    assert "every object was marked by eye" in Path("out/report.html").read_text("utf-8")

    write("in/treated/d.tif", field(3)[0])
    assert "check again" in predict("in", "--resume")[1]
    assert not Path("out/count-check.csv").exists()
    assert "checked objects" not in pd.read_csv("out/counts.csv")


def test_each_group_gets_its_interval_from_both_checks(folder):
    folder = folder_checks.save_check(folder, answered(folder, 12))
    checker = spot_check.check_folder(folder)
    masks = [disc_ids(middles, image.shape) > 0 for image, middles in FIELDS.values()]
    checker.ask_until(40, lambda question: int(masks[question.image][question.point]))
    folder_checks.save_check(folder, checker)

    counts = pd.read_csv("out/count-check.csv").dropna(subset="group").set_index("group")
    assert counts["unchecked objects"].to_dict() == {"control": 65, "treated": 20}
    assert (counts["low"] <= [65, 30]).all() and (counts["high"] >= [65, 30]).all()
    assert counts["low"]["treated"] > 20
    areas = pd.read_csv("out/spot-check.csv").dropna(subset="group").query("`class` == 1")
    true = [np.mean(masks[:2]), masks[2].mean()]
    assert (areas["low"] < true).all() and (areas["high"] > true).all()
    for table_id in ("count-check", "check"):
        assert [row[0] for row in report_rows(table_id)] == ["All 3", "control (2)", "treated (1)"]


def test_a_check_goes_on_after_the_experiment_is_moved(folder, tmp_path):
    first = answered(folder, 4)
    folder_checks.save_check(folder, first)
    for name in ("in", "out"):
        shutil.move(name, tmp_path / "moved" / name)
    moved = read_folder(tmp_path / "moved" / "out")
    checker = answered(moved, 5)
    assert checker.record.answers[:4] == first.record.answers
    assert count_check.frame_reader(moved, checker).read(checker.question).pixels.any()


def test_another_tools_objects_are_checked_but_teach_nothing(images, predict, check):
    image, middles = FIELDS["control/a.tif"]
    write("cellpose/a.tif", disc_ids(middles[:31], image.shape))
    assert predict("in/control/a.tif", "--objects-from", "cellpose")[0] == 0
    status, printed = check("--objects", "-o", "better.json")
    assert status == 1 and "another tool" in printed
    assert "40 objects (exact; 31 before the check)" in check("--objects")[1]


def test_classes_of_objects_keep_names_that_a_spreadsheet_would_misread(images, predict):
    image, middles = FIELDS["control/a.tif"]
    dimmed = np.where(disc_ids(middles[:10], image.shape, 6) > 0, image * 0.85, image)
    dimmed = dimmed.astype(np.uint8)
    write("one/a.tif", dimmed)
    names = ["NA"] * 3 + ["+"] * 3
    disc_counter().with_object_classes(dimmed, middles[7:13], names).save("m.json")
    predict("one")
    folder = read_folder(Path("out"))
    checker = count_check.check_folder(folder)
    checker.ask_until(20, lambda _: {"NA": middles[:8], "+": middles[8:]})
    folder_checks.save_check(folder, checker)
    shares = pd.read_csv("out/shares.csv", na_filter=False).set_index("object class")
    assert shares.loc["NA", ["share", "checked share"]].tolist() == [0.25, 0.2]
    assert ["All", "+", "32", "exact", "30", "80.0 %"] in [
        r[:6] for r in report_rows("count-check")
    ]


def test_what_cannot_be_checked_is_refused(folder, check, predict):
    assert "give --frames" in check("--objects", "--count", 5)[1]
    write("in/control/b.tif", field(3)[0])
    status, printed = check("--objects")
    assert status == 1 and "b.tif has changed" in printed
    Model(disc_counter().spec.changed(objects=None)).save("m.json")
    predict("in", "--overwrite")
    assert "counted no objects" in check("--objects")[1]


def test_the_window_takes_clicks_and_keys(folder, monkeypatch):
    checker = count_check.check_folder(folder)
    checker.aim_for(2)
    questions = frames.FrameQuestions(checker, count_check.frame_reader(folder, checker))
    *_, rows, columns = checker.question.box
    first, second = (rows.start, columns.start), (rows.stop - 1, columns.stop - 1)

    def show():
        figure = pyplot.gcf()
        figure.canvas.draw()
        for step in (first, second, second, "n", "u", second, " ", "?"):
            if isinstance(step, str):
                KeyEvent("key_press_event", figure.canvas, step)._process()
            else:
                x, y = figure.axes[0].transData.transform(step[::-1])
                MouseEvent("button_press_event", figure.canvas, x, y, 1)._process()

    pyplot.switch_backend("agg")
    monkeypatch.setattr(pyplot, "show", show)
    monkeypatch.setattr(frames, "_FIGURE_INCHES", (4, 4))
    frames.in_window(questions)
    marked, skipped = checker.record.answers
    assert [mark.place[1:] for mark in marked.marks] == [first, second] and skipped.marks is None
    assert not pyplot.get_fignums()


def test_a_check_is_refused_if_any_file_of_a_joined_image_has_changed(mmnn, predict, check):
    image, middles = field()
    for channel in ("DAPI", "GFP"):
        write(f"in/a_{channel}.tif", image)
    example = Example(np.stack([image, image]), [middles[0], (0, 0)], [1, 0], axes="CYX")
    fit(example).with_objects(min_size=10).save("m.json")
    assert predict("in", "--names", "{sample}_{channel}.tif")[0] == 0
    write("in/a_GFP.tif", field(3)[0])
    status, printed = check("--objects")
    assert status == 1 and "has changed since it was counted" in printed


def test_saving_a_check_reads_no_table_of_objects_unless_one_has_changed(folder, monkeypatch):
    def figures():
        return re.findall(r'.*"series".*', Path("out/report.html").read_text("utf-8"))

    tables = [Path("out", name) for name in ("objects.csv", "images.csv", "groups.csv")]
    before = figures(), [path.read_bytes() for path in tables]
    checker = answered(folder, 4)
    read = Mock(wraps=measurements.read_values)
    monkeypatch.setattr(measurements, "read_values", read)
    checked = folder_checks.save_check(folder, checker)
    assert not read.called
    assert figures() and (figures(), [path.read_bytes() for path in tables]) == before
    assert {path.name for path in tables} < checked.files.keys()

    tables[0].unlink()
    folder_checks.save_check(folder, checker)
    assert tables[0].read_bytes() == before[1][0]
    edited = Path("out", folder.results[0].record.object_table)
    pd.read_csv(edited).assign(pixels=12345).to_csv(edited, index=False)
    folder_checks.save_check(folder, checker)
    assert pd.read_csv("out/images.csv")["mean of pixels"].max() == 12345
