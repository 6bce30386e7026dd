"""From the mouse to the exported number: what is seen is what is counted."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from skimage.draw import disk
from skimage.measure import label

from napari_mmnn import load

CENTRES = [(y, x) for y in range(20, 140, 34) for x in range(20, 220, 36)][:23]
BRIGHT = set(CENTRES[::3])


def nuclei(seed=0, gain=1):
    """23 synthetic nuclei of radius 9, of which 8 are brighter; and their mask."""
    mask = np.zeros((144, 224), np.uint8)
    image = np.random.default_rng(seed).normal(300, 15, mask.shape)
    for centre in CENTRES:
        mask[disk(centre, 9)] = 1
        image[disk(centre, 9)] += 1300 if centre in BRIGHT else 1000
    return np.clip(image * gain, 0, 4095).astype(np.uint16), mask


@pytest.fixture
def clicked(user, tmp_path):
    (tmp_path / "in").mkdir()
    for name, gain in {"a": 1, "b": 1, "c": 8, "d": 1}.items():
        about = {"resolution": (2, 2), "metadata": {"unit": "um"}, "imagej": True}
        tifffile.imwrite(tmp_path / "in" / f"{name}.tif", nuclei(ord(name), gain)[0], **about)
    user.open_dock()
    user.do(user.state.files.open_image, tmp_path / "in" / "a.tif")
    user.image = user.viewer.layers[0]
    for centre in CENTRES[:2]:
        user.mark("prototype", *centre)
    user.mark("counter-prototype", 37, 38)
    user.click(20, 32)
    return user


def exported(user, button, answer, path):
    answer(path)
    user.press(button)
    return pd.read_csv(path)


def count(user):
    shown = user.controller.pictures.layers["objects"]
    total = user.state.counting.value.objects.count
    assert shown.visible
    assert len(np.unique(shown.data)) - 1 == total == len(user.dock.objects_table.frame)
    assert f": {total} objects" in user.dock.total.value
    return total


def test_corrections_reach_the_table_the_project_and_the_batch(clicked, tmp_path, answer):
    user, page = clicked, clicked.tab("Count")
    user.press(page.count_objects)
    assert count(user) == 23
    user.press(page.remove_button)
    user.click(*CENTRES[5])
    user.click(*CENTRES[6])
    assert count(user) == 21
    user.press(page.cut)
    user.drag((42, 56), (54, 56), (66, 56))
    assert count(user) == 22
    user.press(page.join)
    user.click(54, 56)
    assert count(user) == 21
    user.press(page.part_button)
    user.click(*CENTRES[9])
    assert count(user) == 22
    user.press(page.add_button)
    user.click(122, 200)
    assert count(user) == 23
    user.press(page.erase)
    user.drag((88, 8), (88, 20), (88, 34))
    assert count(user) == 24
    user.key(Qt.Key.Key_Z, Qt.KeyboardModifier.ControlModifier)
    user.press(page.undo)
    assert count(user) == 22

    user.mark("counter-prototype", 105, 110)
    user.tab("Count")
    assert count(user) == 22
    table = exported(user, page.export, answer, tmp_path / "first.csv")
    assert len(table) == 22
    assert table["area (µm²)"].median() == pytest.approx(np.pi * 4.5**2, rel=0.25)
    user.reopen(tmp_path / "p.mmnn")
    assert count(user) == 22
    assert exported(user, page.export, answer, tmp_path / "second.csv").equals(table)

    files = user.tab("Files")
    user.set(files.source.line_edit, str(tmp_path / "in"))
    user.press(files.run_batch)
    assert "1 image(s) have corrections" in files.log.value
    counts = pd.read_csv(tmp_path / "in-results" / "counts.csv")["objects"].tolist()
    assert [counts[k] for k in (0, 1, 3)] == [22, 23, 23]


def test_deleting_two_and_using_that_as_the_gold_standard_keeps_the_count(clicked):
    user, page = clicked, clicked.tab("Count")
    user.press(page.count_objects)
    for centre in CENTRES[7:9]:
        user.viewer.layers["objects"].fill(centre, 0)
        user.wait()
    user.press(page.use_as_gold_standard)
    assert count(user) == 21
    gold = user.state.annotations.project.examples()[0].gold[0:144, 0:224]
    assert [gold[centre] for centre in CENTRES[6:10]] == [1, 0, 0, 1]
    user.press(page.undo)
    assert user.state.annotations.image.paint is None
    assert count(user) == 21


def test_what_is_counted_is_on_screen_and_a_new_project_shows_its_first_result(clicked):
    def coloured():
        pixels = user.viewer.screenshot(flash=False)[..., :3].astype(int)
        places = [user.on_screen(np.add(centre, (0, 5))) for centre in CENTRES[2:]]
        return [np.ptp(pixels[at.y(), at.x()]) > 50 for at in places]

    user = clicked
    user.press(user.tab("Count").count_objects)
    assert all(coloured())
    user.tab("Area")
    assert (user.state.display.result, all(coloured())) == ("segmentation", True)
    user.tab("Count")
    assert count(user) == 23
    user.do(user.state.files.new_project)
    user.mark("prototype", *CENTRES[0])
    user.mark("counter-prototype", 37, 38)
    assert all(coloured())


def test_specks_are_left_out_and_a_filter_reuses_the_objects(clicked, monkeypatch):
    user, page = clicked, clicked.tab("Count")
    ids = label(nuclei()[1])
    ids[3, 100] = 24
    user.use_layer("given objects", user.viewer.add_labels(ids, scale=user.image.scale))
    user.press(page.count_objects)
    assert count(user) == 23
    assert "1 too small" in page.remarks.value
    monkeypatch.setattr("napari_mmnn._analysis.analysis.find", None)
    user.set(page.min_size, 0)
    assert count(user) == 24
    user.choose(page.limit, "mean intensity")
    page.least.value = "1400"
    user.press(page.apply)
    assert count(user) == len(BRIGHT)


def test_the_table_and_the_image_are_linked_and_classes_reach_the_batch(clicked, tmp_path, answer):
    user, page = clicked, clicked.tab("Count")
    user.press(page.count_objects)
    page.objects_table.view.selectRow(7)
    user.wait()
    assert np.divide(user.viewer.scene.camera.center[-2:], 0.5) == pytest.approx(CENTRES[7], abs=1)
    user.viewer.fit_to_view()
    user.viewer.layers.selection.active = user.viewer.layers["objects"]
    user.wait()
    user.click(*CENTRES[12])
    assert page.objects_table.view.currentIndex().row() == 12

    for kind, centres in {"bright": CENTRES[0:4:3], "dim": CENTRES[1:3]}.items():
        answer(kind)
        user.press(page.new_class)
        for centre in centres:
            user.click(*centre)
    assert "bright: 8 objects (34.8 %)" in page.total.value
    drawn = user.viewer.layers["objects by object class"].data
    assert [drawn[c] == drawn[CENTRES[0]] for c in CENTRES] == [c in BRIGHT for c in CENTRES]
    user.reopen(tmp_path / "p.mmnn")
    assert "bright: 8 objects" in page.total.value
    user.set(user.tab("Files").source.line_edit, str(tmp_path / "in" / "b.tif"))
    user.set(user.dock.target.line_edit, str(tmp_path / "out"))
    user.press(user.dock.run_batch)
    assert pd.read_csv(tmp_path / "out" / "shares.csv")["objects"].tolist()[:2] == [8, 15]


def test_another_tools_objects_are_counted_with_no_click(user):
    image, mask = nuclei()
    user.viewer.add_image(image)
    ids = np.zeros(mask.shape, int)
    for number, centre in enumerate(CENTRES[:5], 10):
        ids[disk(centre, 19, shape=ids.shape)] = number
    user.viewer.add_labels(ids, name="from another tool")
    user.open_dock()
    user.choose(user.tab("Count").given_objects_layer, "from another tool")
    user.press(user.dock.count_objects)
    assert count(user) == 5


def answer_from(user, truth, times):
    for _ in range(times):
        user.until(
            lambda: (
                user.state.check.folder is None or user.state.check.surroundings.value is not None
            )
        )
        QTest.keyClick(user.canvas, str(truth[user.state.check.checker.question.point]))
    user.wait()


def test_an_area_in_a_drawn_region_is_checked_saved_and_exported(clicked, tmp_path, answer):
    user, page, mask = clicked, clicked.tab("Area"), nuclei()[1]
    user.press(page.draw_a_region)
    user.viewer.layers["regions"].mode = "add_rectangle"
    user.drag((3.5, 3.5), (40, 60), (70.5, 110.5))
    user.press(page.measure)
    (y, x), (bottom, right) = np.ceil(
        np.sort(user.viewer.layers["regions"].data[0], 0)[[0, -1]]
    ).astype(int)
    table = exported(user, page.export_areas, answer, tmp_path / "areas.csv")
    assert table["pixels"][1] == user.labels[y:bottom, x:right].sum()
    assert table["area (µm²)"].sum() == (bottom - y) * (right - x) / 4

    user.press(page.spot_check)
    assert not user.viewer.layers["segmentation"].visible
    asked = user.state.check.checker.question.point
    assert np.divide(user.viewer.scene.camera.center[-2:], 0.5) == pytest.approx(asked)
    answer_from(user, 1 - mask, 1)
    user.key(Qt.Key.Key_Backspace)
    answer_from(user, mask, 50)
    user.key(Qt.Key.Key_3)  # one too many, which on the regions' layer would delete the region
    assert len(user.viewer.layers["regions"].data) == 1
    assert user.canvas.rect().contains(user.on_screen((0, 0)))
    assert user.viewer.layers["segmentation"].visible
    assert not user.state.training.out_of_date
    checked = exported(user, page.export_areas, answer, tmp_path / "checked.csv")
    assert checked["low"][1] < mask[y:bottom, x:right].mean() < checked["high"][1]
    labels = user.labels
    user.reopen(tmp_path / "p.mmnn")
    assert exported(user, page.export_areas, answer, tmp_path / "again.csv").equals(checked)
    user.press(user.tab("Click").segment)
    assert np.array_equal(user.labels, labels)
    regions = user.viewer.layers["regions"]
    regions.data = [regions.data[0] + 9]
    user.press(user.tab("Area").measure)
    assert "check again" in page.area_remarks.value
    assert "95 %" not in page.fractions.value


def test_a_doubtful_image_opens_gets_clicks_and_the_batch_runs_again(clicked, tmp_path, answer):
    user, page = clicked, clicked.tab("Files")
    QTest.keyClicks(page.source.line_edit.native, str(tmp_path / "in"))
    user.wait()
    user.press(page.run_batch)
    assert page.results.frame.iloc[0, :2].tolist() == ["⚠", "c.tif"]
    page.results.view.selectRow(0)
    user.wait()
    assert user.state.annotations.image.name == "c"
    user.image = user.viewer.layers["c"]
    user.click(*CENTRES[3])
    user.mark("counter-prototype", 37, 38)
    user.press(user.tab("Files").run_batch)
    assert np.array_equal(tifffile.imread(tmp_path / "in-results" / "c_labels.tif"), user.labels)

    user.press(page.spot_check_the_folder)
    picture, buttons = (user.dock[name].native.geometry() for name in ("surroundings", "answers"))
    assert (picture.height(), picture.intersects(buttons)) == (300, False)
    answer_from(user, nuclei()[1], 25)
    user.press(user.dock.finish)
    assert "spot check is in the report" in user.message
    assert (tmp_path / "in-results" / "spot-check.csv").exists()
    improved = answer(tmp_path / "improved.mmnn.json")
    user.press(page.save_the_improved_model)
    assert len(load(improved).spec.prototypes) > len(user.model.spec.prototypes)
