"""Projects, models and images, in and out."""

import csv
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.layers._source import layer_source
from npe2 import PluginManifest
from pylibCZIrw import czi
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QLabel
from reference import balanced_accuracy
from scenes import CLASSES, POINTS, beans, spots, spots_example
from scipy import ndimage as ndi

from napari_mmnn import Example, _samples, fit, load, read
from napari_mmnn._gui import contributions
from napari_mmnn._gui.outputs.layer_data import arrival_layers
from napari_mmnn._gui.state.arrival import Arrival
from napari_mmnn._image.view import as_image
from napari_mmnn._project import recovery
from napari_mmnn._project.annotated_image import AnnotatedImage
from napari_mmnn._project.project import Project

IMAGE, MASK = spots()
NAME = '=<img src="x"> "核"'
SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def plugin(npe2pm):
    npe2pm.register(
        PluginManifest.from_file(Path(contributions.__file__).parents[1] / "napari.yaml")
    )


def annotate_file(user, path):
    """A calibrated, two-channel stack, opened as napari's own reader opens it."""
    path.parent.mkdir(exist_ok=True)
    stack = np.stack([spots(seed)[0] for seed in range(6)]).reshape(3, 2, 64, 96)
    about = {"axes": "ZCYX", "unit": "um", "spacing": 1.5}
    tifffile.imwrite(path, stack, imagej=True, resolution=(2, 2), metadata=about)
    with layer_source(path=str(path)):
        user.image = user.viewer.add_image(stack, rgb=False)
    user.open_dock()
    for class_id, place in {2: (20, 20), 7: (40, 70)}.items():
        user.do(user.state.choose_class, class_id)
        user.mark("prototype", *place)
    user.mark("counter-prototype", 50, 12)
    user.mark("paint background", 5, 50)
    user.do(user.state.annotations.style_class, 7, name=NAME, colour="#112233")
    return user.labels[:, 0]


def test_a_project_reopens_in_a_moved_folder_and_outlasts_a_missing_image(user, tmp_path, answer):
    labels = annotate_file(user, tmp_path / "a" / "stack.tif")
    answer(tmp_path / "a" / "p.mmnn")
    user.press(user.tab("Files").save_project)
    shutil.move(tmp_path / "a", tmp_path / "b")
    answer(tmp_path / "b" / "p.mmnn")
    user.start_afresh()
    user.press(user.dock.open_saved)
    assert np.array_equal(user.labels, labels)
    assert np.unique(labels).tolist() == [0, 2, 7]
    assert dict(user.state.annotations.style(7)) == {"name": NAME, "colour": "#112233"}
    assert user.viewer.layers["segmentation"].scale.tolist() == [1.5, 0.5, 0.5]
    user.press(user.tab("Click").segment)
    assert np.array_equal(user.labels, labels)

    (tmp_path / "b" / "stack.tif").rename(tmp_path / "away.tif")
    user.start_afresh()
    user.do(user.state.files.open, tmp_path / "b" / "p.mmnn")
    assert "is missing" in user.message
    assert user.model.classes == (0, 2, 7)
    user.state.files.save_project(tmp_path / "b" / "again.mmnn")
    (tmp_path / "away.tif").rename(tmp_path / "b" / "stack.tif")
    user.start_afresh()
    user.do(user.state.files.open, tmp_path / "b" / "again.mmnn")
    assert np.array_equal(user.labels, labels)


def test_the_copied_command_and_the_batch_repeat_the_result(user, tmp_path, answer, mmnn):
    annotate_file(user, tmp_path / "in dir" / "stack.tif")
    user.do(user.state.annotations.change_settings, threshold=user.model.threshold * 1.01)
    page = user.tab("Count")
    user.set(page.min_size, 30)
    user.press(page.count_objects)
    answer(tmp_path / "table.csv")
    user.press(page.export)
    with Path("table.csv").open(encoding="utf-8-sig") as stream:
        rows = list(csv.DictReader(stream))
    assert {row["class name"] for row in rows} == {"class 2", "'" + NAME}
    voxels = np.count_nonzero(user.viewer.layers["objects"].data[:, 0])
    assert sum(float(row["volume (µm³)"]) for row in rows) == pytest.approx(0.375 * voxels)
    assert NAME in page.total.value
    named = [x for x in user.dock.native.findChildren(QLabel) if NAME in x.text()]
    assert {label.textFormat() for label in named} == {Qt.TextFormat.PlainText}

    page = user.tab("Files")
    answer(tmp_path / "my project.mmnn")
    user.press(page.copy_command)
    assert mmnn(*shlex.split(QApplication.clipboard().text())[1:])[0] == 0
    user.set(page.source.line_edit, "~nobody here")  # pathlib raises on expanding that
    user.do(user.state.batch.choose_folders, target="~nor here")
    user.press(page.run_batch)
    assert "~nobody here" in user.state.batch.log
    user.do(user.state.batch.choose_folders, target="")
    user.set(page.source.line_edit, str(tmp_path / "in dir"))
    user.press(page.run_batch)
    assert "1 image(s) done, 0 failed" in user.message
    for folder in ("my project-results", "in dir-results"):
        assert np.array_equal(tifffile.imread(f"{folder}/stack_labels.tif"), user.labels[:, 0])
        assert Path(f"{folder}/stack_objects.csv").read_bytes() == Path("table.csv").read_bytes()


def test_unsaved_annotations_are_recovered_after_a_crash(make_user, recovery_folder, tmp_path):
    first = make_user()
    first.start()
    first.until(lambda: bool(list(recovery_folder.glob("[0-9]*.mmnn"))))
    labels = first.labels
    first.close_docks()
    (copy,) = recovery_folder.iterdir()
    assert recovery.abandoned() == []
    copy.rename(recovery_folder / "99999999-dead.mmnn")
    first.viewer.close()
    user = make_user()
    user.open_dock()
    assert user.dock.recover.visible
    user.press(user.dock.recover)
    assert np.array_equal(user.labels, labels)
    user.state.files.save_project(tmp_path / "p.mmnn")
    assert not list(recovery_folder.iterdir())


def test_dropping_a_model_or_a_project_of_any_version(user, tmp_path, plugin):
    fit(spots_example()).save(tmp_path / "m.mmnn.json")
    user.viewer.add_image(spots(1)[0])
    user.viewer.open(tmp_path / "m.mmnn.json", plugin="napari-mmnn")
    user.take(user.viewer.window.add_plugin_dock_widget("napari-mmnn", "Segment from clicks")[1])
    assert np.array_equal(user.labels, load(tmp_path / "m.mmnn.json").predict(spots(1)[0]))
    user.start_afresh()
    user.viewer.open(SAVED / "project-v1.mmnn", plugin="napari-mmnn")
    user.wait()
    assert user.labels[[20, 50], [20, 12]].tolist() == [2, 0]
    assert user.state.annotations.image.corner == (10, 5)
    assert not user.state.files.unsaved
    assert contributions.reader("other.json") is None


def test_file_open_and_save_keep_names_and_calibration(user, tmp_path, plugin):
    stack = np.stack([np.stack([IMAGE] * 3), np.stack([255 - IMAGE] * 3)])
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for c, z in np.ndindex(2, 3):
            file.write(stack[c, z][..., None], plane={"C": c, "Z": z})
        steps = {"scale_x": 0.5e-6, "scale_y": 0.5e-6, "scale_z": 2e-6}
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, **steps)
    truth = read(tmp_path / "a.czi")
    user.image, other = user.viewer.open(tmp_path / "a.czi", plugin="napari-mmnn")
    assert [user.image.name, other.name] == ["a DAPI", "a GFP"]
    assert user.image.scale == pytest.approx([2, 0.5, 0.5])
    user.open_dock()
    user.mark("prototype", 20, 20)
    user.mark("counter-prototype", 50, 12)
    user.set(user.tab("Click").segment_on[0], False)
    assert user.model.spec.inputs.chosen == (1,)
    assert np.array_equal(user.labels, user.model.predict(truth))
    user.viewer.layers["segmentation"].save(str(tmp_path / "labels.tif"), plugin="napari-mmnn")
    saved = read(tmp_path / "labels.tif")
    assert (saved.axes, saved.unit, saved.spacing) == ("ZYX", "µm", pytest.approx(truth.spacing))
    assert np.array_equal(saved.data, user.labels)
    user.image.save(str(tmp_path / "channel.tif"), plugin="napari-mmnn")
    assert read(tmp_path / "channel.tif").spacing == pytest.approx(truth.spacing)
    assert contributions.image_reader("notes.txt") is None


def test_objects_go_to_qupath_and_come_back_as_each_kind_of_mark(
    user, tmp_path, answer, monkeypatch
):
    user.start()
    user.press(user.tab("Count").count_objects)
    ids = user.viewer.layers["objects"].data.copy()
    answer(tmp_path / "cells.geojson")
    user.press(user.dock.export)
    for use in ("given objects", "regions", "points"):
        answer(use)
        user.do(user.dock.files.import_marks, tmp_path / "cells.geojson")
    marks = user.state.annotations.image
    assert np.array_equal(np.asarray(marks.given_objects), ids)
    assert len(marks.regions) == ids.max()
    assert sorted(ids[tuple(np.rint(marks.points).astype(int).T)]) == sorted(
        [0, ids[20, 20], *range(1, ids.max() + 1)]
    )


def test_a_project_whose_layers_arrive_one_by_one(user):
    user.open_dock()
    stack = as_image(np.stack([IMAGE, 255 - IMAGE]), "CYX")
    for layer in arrival_layers(Arrival(Project([AnnotatedImage("two", stack, POINTS, CLASSES)]))):
        user.add([layer])
        user.wait()
    assert np.array_equal(user.labels, fit(Example(stack, POINTS, CLASSES)).predict(stack))


def test_the_samples_come_segmented(user):
    user.add(contributions.beans_and_washers())
    user.open_dock()
    assert balanced_accuracy(user.labels, beans(0, 512).gold) > 0.98
    assert "synthetic" in user.names[0]
    for sample, places in (
        (contributions.immunohistochemistry, [(200, 150), (300, 230)]),
        (contributions.brain, [(8, 50, 70), (8, 5, 5)]),
        (contributions.nuclei, [(355, 130), (290, 220)]),
    ):
        user.viewer.layers.clear()
        user.add(sample())
        user.wait()
        assert [user.labels[place] for place in places] == [1, 0]


def test_the_nuclei_have_a_stand_in_should_napari_drop_its_picture(monkeypatch, tmp_path):
    monkeypatch.setattr(_samples.resources, "files", lambda _: tmp_path)
    image, points, classes = _samples.nuclei()
    found = fit(Example(image, points, classes)).predict(image) > 0
    red, _, blue = image.data[found].mean(axis=0)
    assert blue - red > 2 * np.subtract(*image.data[~found].mean(axis=0)[[2, 0]])
    assert ndi.label(found)[1] > 8
