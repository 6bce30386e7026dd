"""What the user made is neither lost nor passed off as something else."""

import json

import numpy as np
import pytest
import tifffile
import zarr
from napari.layers._source import layer_source
from scenes import CLASSES, POINTS, spots

from napari_mmnn import Example, MmnnError, fit
from napari_mmnn._gui import contributions
from napari_mmnn._project.file import load_project

IMAGE, MASK = spots()


def clicks_in_model(user):
    return len(user.model.weights[0])


def test_copying_the_command_asks_before_it_saves(user, tmp_path, answer):
    user.start()
    user.state.files.save_project(tmp_path / "p.mmnn")
    saved = (tmp_path / "p.mmnn").read_bytes()
    user.mark("prototype", 40, 70)
    answer(None)
    user.press(user.tab("Files").copy_command)
    assert (tmp_path / "p.mmnn").read_bytes() == saved


def test_a_project_is_not_saved_without_an_unreadable_image(user, tmp_path):
    user.start(name="first")
    user.use_layer("gold standard", user.viewer.add_labels(np.ones((5, 5), int)))
    user.show_image(user.viewer.add_image(IMAGE))
    with pytest.raises(MmnnError, match=r"Nothing was saved\. On 'first'"):
        user.state.files.save_project(tmp_path / "p.mmnn")
    assert not (tmp_path / "p.mmnn").exists()


def test_a_resumed_model_is_brought_up_to_date(user, tmp_path):
    user.start()
    user.state.files.save_project(tmp_path / "p.mmnn")
    user.close_docks()
    json.dumps([layer.metadata for layer in user.viewer.layers])
    user.viewer.layers["prototypes"].add([40, 70])
    user.open_dock()
    assert clicks_in_model(user) == 3
    assert user.state.files.project_path == tmp_path / "p.mmnn"
    user.state.files.open(tmp_path / "p.mmnn")
    user.wait()
    assert clicks_in_model(user) == 2
    assert [box.value for box in user.dock.feeding] == [False]


def test_a_look_at_a_sample_changes_nothing(user):
    image = user.start(np.dstack([IMAGE] * 3))
    user.state.annotations.style_class(1, name="nucleus")
    user.state.annotations.change_settings(preset="two-layer")
    user.wait()
    labels = user.labels
    open_sample(user)
    assert (user.state.annotations.project.settings.preset, clicks_in_model(user)) == ("auto", 8)
    user.show_image(image)
    user.wait()
    assert user.state.annotations.project.classes[1].name == "nucleus"
    assert user.state.annotations.project.settings.preset == "two-layer"
    assert np.array_equal(user.labels, labels)


def test_the_users_own_points_survive_undo(user):
    user.start()
    own = user.viewer.add_points(
        [[20, 20], [40, 70], [21, 21]], features={"note": list("abc")}, face_color="blue"
    )
    user.use_layer("prototypes", own)
    user.do(user.state.annotations.undo)
    assert len(own.data) == 3
    own.remove([0])
    user.wait()
    user.do(user.state.annotations.undo)
    user.wait()
    assert own.features["note"].tolist() == list("abc")
    assert own.face_color[0].tolist() == [0, 0, 1, 1]


def test_pasted_points_count(user):
    user.start()
    points = user.viewer.layers["prototypes"]
    points.selected_data = {0}
    points._copy_data()
    user.wait()
    points._paste_data()
    user.wait()
    assert clicks_in_model(user) == 3


def test_paint_on_disk_retrains_and_stays_on_disk(user, tmp_path):
    user.start()
    store = zarr.create_array(tmp_path / "gold.zarr", data=MASK.astype(np.uint8))
    gold = user.viewer.add_labels(store)
    user.use_layer("gold standard", gold)
    user.wait()
    before = user.model
    gold.paint((55, 55), 1)
    user.wait()
    assert user.model is not before
    user.press(user.tab("Train").paint_background)
    assert "cannot hold 65535" in user.message
    assert gold.data is store


def test_channels_are_learnt_in_the_order_of_their_file(user, tmp_path):
    stack = np.stack([IMAGE, 255 - IMAGE // 2])
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "CYX"})
    with layer_source(path=str(tmp_path / "a.tif")):
        layers = [user.viewer.add_image(plane) for plane in stack[::-1]]
    user.image = layers[0]
    user.open_dock()
    user.do(user.state.layers.choose_channels, [str(layer.unique_id) for layer in layers])
    user.mark("prototype", 20, 20)
    user.mark("counter-prototype", 50, 12)
    expected = fit(Example(stack, POINTS, CLASSES, axes="CYX"))
    assert np.array_equal(user.model.weights[0], expected.weights[0])


def test_axis_labels_that_come_late_are_taken(user):
    image = user.viewer.add_image(np.stack([IMAGE] * 5))
    user.open_dock()
    image.axis_labels = ("t", "y", "x")
    user.wait()
    assert user.state.annotations.image.image.axes == "TYX"


def open_sample(user):
    user.add(contributions.immunohistochemistry())
    user.wait()


def test_a_sample_stays_out_of_the_users_project(user, tmp_path):
    user.open_dock()
    open_sample(user)
    user.image = user.viewer.add_image(np.dstack([IMAGE] * 3), name="own")
    user.mark("prototype", 20, 20)
    user.mark("counter-prototype", 50, 12)
    assert clicks_in_model(user) == 2
    assert "prototypes of own" in user.names
    user.state.files.save_project(tmp_path / "p.mmnn")
    assert [image.name for image in load_project(tmp_path / "p.mmnn").images] == ["own"]

    user.show_image(user.viewer.layers[0])
    user.wait()
    assert user.names.index("segmentation") < user.names.index("prototypes")
    assert user.viewer.layers.selection.active.visible
    with pytest.raises(MmnnError, match="A sample is on show"):
        user.state.files.save_project(tmp_path / "p.mmnn")


def test_the_dock_follows_an_opened_file_but_not_a_filtered_copy(user, tmp_path):
    first = user.start()
    user.viewer.add_image(IMAGE // 2)
    user.wait()
    assert user.controller.reader.active.image.layer is first
    with layer_source(path=str(tmp_path / "b.tif")):
        opened = user.viewer.add_image(IMAGE[::-1])
    user.wait()
    assert user.controller.reader.active.image.layer is opened


def test_classes_of_an_image_that_is_not_in_use_keep_their_names(user, tmp_path):
    user.start(name="grey")
    user.do(user.state.choose_class, 2)
    user.mark("prototype", 40, 70)
    user.state.annotations.style_class(2, name="cytoplasm")
    user.do(user.state.choose_class, 1)
    user.image = user.viewer.add_image(np.dstack([IMAGE] * 3))
    user.show_image(user.image)
    user.mark("prototype", 20, 20)
    user.reopen(tmp_path / "p.mmnn")
    user.show_image(user.viewer.layers["grey"])
    user.wait()
    assert user.state.annotations.project.classes[2].name == "cytoplasm"
