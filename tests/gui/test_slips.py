"""Slips of the mouse and of the layer list: each gets a sentence, and no wrong number."""

import numpy as np
import pytest
import tifffile
from gui.user import LEFT, User
from qtpy.QtTest import QTest
from scenes import spots, spots_example

from napari_mmnn import Example, fit

IMAGE, MASK = spots()


def test_a_click_outside_the_image_is_ignored_and_later_clicks_work(user):
    user.start()
    model = user.model
    user.viewer.scene.camera.zoom /= 2
    user.click(-9, 20)
    assert "outside the image" in user.message
    assert len(user.viewer.layers["counter-prototypes"].data) == 1
    assert user.model is model
    user.viewer.layers["prototypes"].add([-3, 5])  # as if it had been dragged there
    user.mark("prototype", 40, 70)
    assert "1 point(s) of 'prototypes' are outside" in user.message
    clicked = user.state.annotations.image
    assert len(clicked.points) == 3
    expected = fit(Example(IMAGE, clicked.points, clicked.classes)).predict(IMAGE)
    assert np.array_equal(user.labels, expected)
    user.do(user.state.inspection.show_prototype, 1)
    assert user.viewer.layers["prototypes"].selected_data == {2}


@pytest.mark.draws
def test_a_click_in_the_3d_view_is_ignored(user):
    user.viewer.add_image(np.stack([IMAGE] * 3), axis_labels=tuple("zyx"))
    user.open_dock()
    user.viewer.dims.ndisplay = 3
    user.do(user.state.view.choose_tool, "prototype")
    QTest.mouseClick(user.canvas, LEFT, pos=user.canvas.rect().center())
    user.wait()
    assert "2D view" in user.message
    assert len(user.viewer.layers["prototypes"].data) == 0


def test_clicks_are_drawn_in_a_project_that_opens_before_the_window(
    user, make_napari_viewer, qtbot, tmp_path
):
    user.start()
    user.state.files.save_project(tmp_path / "p.mmnn")
    late = User(make_napari_viewer(show=False), qtbot)
    late.open_dock()
    late.do(late.state.files.open, tmp_path / "p.mmnn")
    late.viewer.show()
    late.wait()
    pixels = late.viewer.screenshot(flash=False)[..., :3]
    late.close_docks()
    assert (pixels == (0, 255, 255)).all(axis=-1).any()


def test_regions_are_dragged_from_corner_to_corner_and_a_stray_click_makes_none(user):
    user.start()
    page = user.tab("Area")

    def measured():
        user.press(page.measure)
        pixels = user.state.areas.value.table["pixels"].sum()
        user.viewer.layers["regions"].data = []
        return pixels

    user.press(page.draw_a_region)
    user.click(30, 30)
    assert "corner to corner" in user.message
    user.drag((9.5, 9.5), (20, 30), (49.5, 69.5))
    assert measured() == 40 * 60
    user.choose(page.region_shape, "ellipse")
    user.drag((9.5, 9.5), (20, 30), (49.5, 69.5))
    assert measured() == pytest.approx(np.pi * 20 * 30, rel=0.02)
    user.choose(page.region_shape, "polygon")
    for corner in [(10, 10), (10, 70), (50, 10)]:
        QTest.mouseMove(user.canvas, user.on_screen(corner))
        user.qtbot.wait(50)
        user.click(*corner)
    assert measured() == pytest.approx(40 * 60 / 2, rel=0.06)
    user.choose(page.region_shape, "freehand")
    user.drag((10, 10), (20, 25), (30, 40), (50, 70))
    assert "encloses no area" in user.message
    user.press(page.measure)
    assert "No region is drawn" in page.area_remarks.value


def test_deleted_and_covered_layers_get_a_sentence(user, tmp_path):
    names = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.stack([IMAGE, IMAGE[::-1]]), metadata=names)
    user.open_dock()
    user.do(user.state.files.open_image, tmp_path / "a.ome.tif")
    layers = user.viewer.layers
    user.image, second = layers
    assert (user.image.colormap.name, second.colormap.name) == ("blue", "green")
    user.mark("prototype", 20, 20)
    user.mark("counter-prototype", 50, 12)
    user.do(layers.remove, second)
    assert "The channel 'a GFP' was deleted" in user.message
    user.do(layers.remove, "counter-prototypes")
    assert "Press 'Undo'" in user.message
    user.press(user.dock.undo)
    assert len(user.state.annotations.image.points) == 2

    user.do(layers.move, layers.index(user.image), len(layers))
    assert "hides it" not in user.message  # an additive channel hides nothing
    user.image.blending = "translucent"
    user.wait()
    assert "'a DAPI' lies on top of 'segmentation'" in user.message
    user.do(layers.move, layers.index(user.image), 0)
    assert "hides it" not in user.message


def test_a_preview_of_other_weights_is_named_so_and_ends_with_clear_layers(user):
    user.start()
    trained = user.labels
    other = fit(spots_example()).with_threshold(0.999)
    for leave in (lambda: user.press(user.dock.clear_layers), lambda: user.tab("Click")):
        user.tab("Inspect")
        user.do(user.state.training.show_preview, other)
        assert "segmentation" not in user.names
        leave()
        assert np.array_equal(user.viewer.layers["segmentation"].data, trained)


@pytest.mark.filterwarnings("ignore::napari_mmnn._errors.MmnnWarning")
def test_a_warning_from_training_is_in_the_dock_in_the_dock_s_words(user):
    user.start()
    inverted = user.viewer.add_labels(np.where(MASK, 65_535, 1).astype(np.uint16))
    user.use_layer("gold standard", inverted)
    assert "inverted" in user.message
    user.do(user.viewer.layers.remove, inverted)
    user.press(user.dock.segment)
    assert "inverted" not in user.message
    user.do(user.state.status.notify, "Learn the objects (objects=True).")
    assert "'Split touching objects'" in user.message
