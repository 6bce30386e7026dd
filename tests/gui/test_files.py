import csv
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QLabel
from reference import balanced_accuracy
from scenes import CLASSES, POINTS, beans, spots, spots_example

from napari_mmnn import Example, fit, load
from napari_mmnn._gui import contributions
from napari_mmnn._gui.binding.layer_data import project_layers
from napari_mmnn._gui.state import recovery
from napari_mmnn._gui.widgets import files_tab, objects_tab
from napari_mmnn._image.view import as_image
from napari_mmnn._project.project import Project, Sheet

IMAGE, MASK = spots()
NAME = '=<img src="x"> "核"'


@pytest.fixture
def answer(monkeypatch):
    """Stands in for the file dialogs."""

    def give(path):
        for module in (files_tab, objects_tab):
            monkeypatch.setattr(module, "ask_to_save", lambda *_: path)
        monkeypatch.setattr(files_tab, "ask_to_open", lambda *_: path)
        return path

    return give


def add(user, layers):
    from napari.layers import Layer

    for layer in layers:
        user.viewer.add_layer(Layer.create(*layer))


def annotate_file(user, path):
    """A calibrated, two-channel stack, opened as napari's own reader opens it."""
    path.parent.mkdir(exist_ok=True)
    stack = np.stack([spots(seed)[0] for seed in range(6)]).reshape(3, 2, 64, 96)
    tifffile.imwrite(
        path,
        stack,
        imagej=True,
        resolution=(2, 2),
        metadata={"axes": "ZCYX", "unit": "um", "spacing": 1.5},
    )
    user.image = user.viewer.add_image(
        stack, rgb=False, metadata={"napari-mmnn": {"path": str(path)}}
    )
    user.open_dock()
    for class_id, place in {2: (20, 20), 7: (40, 70)}.items():
        user.plugin.choose_class(class_id)
        user.mark("prototype", *place)
    user.mark("counter-prototype", 50, 12)
    user.mark("paint background", 5, 50)
    user.session.style_class(7, name=NAME, colour="#112233")
    user.wait()
    return user.labels[:, 0]


def test_a_project_reopens_in_a_moved_folder(user, tmp_path, answer):
    labels = annotate_file(user, tmp_path / "a" / "stack.tif")
    answer(tmp_path / "a" / "p.mmnn")
    user.press(user.tab("files").save_project)
    shutil.move(tmp_path / "a", tmp_path / "b")
    answer(tmp_path / "b" / "p.mmnn")
    user.start_afresh()
    user.press(user.tab("files").open)
    assert np.array_equal(user.labels, labels)
    assert np.unique(labels).tolist() == [0, 2, 7]
    assert (user.session.project.classes[7].name, user.session.project.classes[7].colour) == (
        NAME,
        "#112233",
    )
    assert user.viewer.layers["segmentation"].scale.tolist() == [1.5, 0.5, 0.5]
    user.press(user.tab("click").segment)
    assert np.array_equal(user.labels, labels)


def test_a_project_with_a_missing_image_keeps_its_annotations(user, tmp_path):
    labels = annotate_file(user, tmp_path / "stack.tif")
    user.plugin.files.save_project(tmp_path / "p.mmnn")
    (tmp_path / "stack.tif").rename(tmp_path / "away.tif")
    user.start_afresh().plugin.files.open(tmp_path / "p.mmnn")
    user.wait()
    assert "is missing" in user.message
    assert user.session.model.classes == (0, 2, 7)
    user.plugin.files.save_project(tmp_path / "again.mmnn")
    (tmp_path / "away.tif").rename(tmp_path / "stack.tif")
    user.viewer.layers.clear()
    user.plugin.files.open(tmp_path / "again.mmnn")
    user.wait()
    assert np.array_equal(user.labels, labels)


def test_the_copied_command_and_the_batch_repeat_the_result(user, tmp_path, answer, mmnn):
    annotate_file(user, tmp_path / "in dir" / "stack.tif")
    user.session.change_settings(threshold=0.2)
    objects = user.tab("objects")
    objects.form.fields["min_size"].value = 30
    user.press(objects.count)
    answer(tmp_path / "table.csv")
    user.press(objects.export)
    with Path("table.csv").open(encoding="utf-8-sig") as stream:
        rows = list(csv.DictReader(stream))
    assert {row["class name"] for row in rows} == {"class 2", "'" + NAME}
    assert sum(float(row["volume (µm³)"]) for row in rows) == pytest.approx(
        0.375 * np.count_nonzero(user.viewer.layers["objects"].data[:, 0])
    )
    assert all(
        label.textFormat() == Qt.TextFormat.PlainText
        for label in user.dock.findChildren(QLabel)
        if NAME in label.text()
    )
    assert NAME in objects.counts.text()

    page = user.tab("files")
    answer(tmp_path / "my project.mmnn")
    user.press(page.command)
    for command in QApplication.clipboard().text().split(" && "):
        assert mmnn(*shlex.split(command)[1:])[0] == 0
    page.batch.source.setText(str(tmp_path / "in dir"))
    page.batch.target.setText(str(tmp_path / "batch"))
    user.press(page.batch.run)
    assert "1 written" in user.message
    for folder in ("my project-results", "batch"):
        assert np.array_equal(tifffile.imread(f"{folder}/stack_labels.tif"), user.labels[:, 0])
        assert Path(f"{folder}/stack_objects.csv").read_bytes() == Path("table.csv").read_bytes()


def test_unsaved_annotations_are_recovered_after_a_crash(user, recovery_folder, tmp_path):
    user.start()
    labels = user.labels
    user.qtbot.waitUntil(
        lambda: not user.plugin._back_up.isActive() and user.plugin.idle, timeout=30_000
    )
    (copy,) = recovery_folder.iterdir()
    assert recovery.abandoned() == []
    copy.rename(recovery_folder / "99999999-dead.mmnn")
    user.start_afresh()
    assert user.dock.status.recover.isVisible()
    user.press(user.dock.status.recover)
    assert np.array_equal(user.labels, labels)
    user.plugin.files.save_project(tmp_path / "p.mmnn")
    assert not list(recovery_folder.iterdir())


def test_dropping_a_model_or_a_project(user, tmp_path, npe2pm):
    from npe2 import PluginManifest

    npe2pm.register(PluginManifest.from_distribution("napari-mmnn"))
    fit(spots_example()).save(tmp_path / "m.mmnn.json")
    user.viewer.add_image(spots(1)[0])
    user.viewer.open(tmp_path / "m.mmnn.json", plugin="napari-mmnn")
    user.dock = user.viewer.window.add_plugin_dock_widget("napari-mmnn")[1]
    user.plugin = user.dock.plugin
    user.wait()
    assert np.array_equal(user.labels, load(tmp_path / "m.mmnn.json").predict(spots(1)[0]))
    user.viewer.layers.clear()
    user.viewer.open(Path(__file__).parents[1] / "saved" / "project-v1.mmnn", plugin="napari-mmnn")
    user.wait()
    assert user.labels[[20, 50], [20, 12]].tolist() == [2, 0]
    assert contributions.reader("other.json") is None


def test_a_project_whose_layers_arrive_one_by_one(user):
    user.open_dock()
    stack = as_image(np.stack([IMAGE, 255 - IMAGE]), "CYX")
    for layer in project_layers(Project([Sheet("two", stack, POINTS, CLASSES)])):
        add(user, [layer])
        user.wait()
    assert np.array_equal(user.labels, fit(Example(stack, POINTS, CLASSES)).predict(stack))


def test_the_samples_come_segmented(user):
    add(user, contributions.beans_and_washers())
    user.open_dock()
    assert balanced_accuracy(user.labels, beans(0, 512).gold) > 0.98
    assert "synthetic" in user.names[0]
    user.viewer.layers.clear()
    add(user, contributions.immunohistochemistry())
    user.wait()
    assert user.labels[[200, 300], [150, 230]].tolist() == [1, 0]
