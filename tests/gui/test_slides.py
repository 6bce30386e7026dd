"""An image too large for a layer of its size."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from reference import balanced_accuracy
from scenes import spots
from scipy import ndimage as ndi

from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._gui.state import viewport
from napari_mmnn._image.tiles import shape_of
from napari_mmnn._image.view import Image
from napari_mmnn._io.readers import stored
from napari_mmnn._project.file import load_project

IMAGE, MASK = spots()
TIMES = (24, 16)
pytestmark = pytest.mark.draws  # napari chooses a pyramid's level as it draws


@pytest.fixture
def slide(user, monkeypatch):
    """1536 × 1536 synthetic pixels, with the limits lowered so that they count as a slide."""
    monkeypatch.setattr(viewport, "_MOST_FROM_DISK", 2**20)
    monkeypatch.setattr(viewport, "_MOST_ON_SCREEN", 2**18)
    whole = np.tile(IMAGE, TIMES)
    levels = [da.from_array(whole[::step, ::step], 512) for step in (1, 2, 4)]
    user.image = user.viewer.add_image(levels, contrast_limits=(0, 255))
    user.open_dock()
    click_in_the_corner(user)
    return user


def click_in_the_corner(user):
    look_at(user, 60, 60)
    for tool, place in {"prototype": (20, 20), "counter-prototype": (50, 12)}.items():
        user.do(user.state.view.choose_tool, tool)
        user.click(*place)


def look_at(user, *centre):
    user.viewer.scene.camera.center, user.viewer.scene.camera.zoom = centre, 4
    user.qtbot.wait(100)
    user.wait()


def shown_at(layer, *pixel):
    return layer.data[tuple(np.rint(layer.world_to_data(pixel)).astype(int))]


def test_all_that_is_on_screen_is_segmented_coarse_first(slide):
    user, layer, names = slide, slide.viewer.layers["segmentation"], []
    assert layer.data.size <= 2**18
    layer.events.name.connect(lambda _: names.append(layer.name))
    user.viewer.fit_to_view()
    user.qtbot.wait(100)
    user.wait()
    assert names == ["segmentation (preview)", "segmentation"]
    assert balanced_accuracy(layer.data, np.tile(MASK, TIMES)[::4, ::4]) > 0.95
    assert layer.data_to_world((383, 383)) == pytest.approx((1533.5, 1533.5))
    assert user.viewer.layers["prototypes"].canvas_size_limits[0] >= 8


def test_zooming_in_within_one_level_brings_every_pixel(slide):
    user, layer = slide, slide.viewer.layers["segmentation"]
    user.image.locked_data_level = 0  # napari then holds all of that level, as it does whole chunks
    look_at(user, 1024, 1024)
    height, width = np.divide(user.viewer.canvas.size, 4)
    rows, columns = user.state.view.seen[2:]
    expected = 1024 + np.array([-height, height, -width, width]) / 2
    assert (rows.start, rows.stop, columns.start, columns.stop) == pytest.approx(expected, abs=1.5)
    assert tuple(layer.scale) == (1, 1)
    assert shown_at(layer, 1024 + 20, 960 + 20) == 1


def test_a_layer_holds_little_more_than_the_view_after_zooming_in(slide):
    user, layer = slide, slide.viewer.layers["segmentation"]
    image, seen = user.state.annotations.image.image, user.state.view.seen
    wide = viewport.Window((*seen[:2], slice(0, 1024), slice(0, 1024)))
    assert viewport.window_on(image, seen, wide).shape[2:] == layer.data.shape == (256, 256)
    near = viewport.Window((*seen[:2], slice(0, 512), slice(0, 256)))
    assert viewport.window_on(image, seen, near) == near


def test_the_select_tool_takes_the_click_under_it(user):
    user.image = user.viewer.add_image(np.tile(IMAGE, (1, 100)))
    user.open_dock()
    look_at(user, 30, 60)
    user.do(user.state.view.choose_tool, "prototype")
    user.click(20, 20)
    user.click(20, 96 + 20)
    assert user.viewer.layers["prototypes"].get_value((20, 20), world=True) == 0


def test_a_pass_over_the_slide_leaves_the_cache_to_the_part_in_view(slide):
    user = slide
    cache = user.state.training.cache = FeatureCache(48 * 2**20)  # about half of the slide
    user.click(5, 50)
    held = set(cache._values)
    user.press(user.tab("Count").count_objects)
    assert user.state.counting.value.objects.count == ndi.label(MASK)[1] * np.prod(TIMES)
    assert held <= set(cache._values)


def test_a_further_click_reads_only_its_surroundings_from_the_file(user, tmp_path, monkeypatch):
    monkeypatch.setattr(viewport, "_MOST_FROM_DISK", 2**20)
    monkeypatch.setattr(stored, "LARGE_BYTES", 2**20)
    whole, reads, read = np.tile(IMAGE, TIMES), [], Image.read
    tifffile.imwrite(tmp_path / "slide.tif", whole, tile=(256, 256), compression="zlib")

    def counted(image, box):
        reads.extend([box] * isinstance(image.data, da.Array))
        return read(image, box)

    monkeypatch.setattr(Image, "read", counted)
    user.open_dock()
    user.do(user.state.files.open_image, tmp_path / "slide.tif")
    user.image = user.viewer.layers[0]
    click_in_the_corner(user)
    assert reads
    reads.clear()
    user.click(5, 50)
    assert len(user.model.spec.prototypes) == 3
    assert max((np.prod(shape_of(box)) for box in reads), default=0) < 64**2
    rows, columns = user.labels.shape
    np.testing.assert_array_equal(user.labels, user.model.predict(whole)[:rows, :columns])


def test_paint_and_corrections_work_anywhere_and_are_counted_and_saved(slide, tmp_path):
    user, (y, x) = slide, (64 * 20, 96 * 13)
    look_at(user, y + 30, x + 50)
    user.press(user.tab("Train").paint_background)
    user.click(y + 5, x + 50)
    look_at(user, 60, 60)
    user.click(5, 50)
    strokes = user.state.annotations.image.strokes
    assert strokes[y + 5, x + 50] == strokes[5, 50] == 65_535
    assert len(list(strokes.blocks())) <= 3

    page = user.tab("Count")
    user.press(page.count_objects)
    total = ndi.label(MASK)[1] * np.prod(TIMES)
    assert user.state.counting.value.objects.count == total
    look_at(user, y + 30, x + 50)
    user.press(page.remove_button)
    user.click(y + 20, x + 20)
    assert shown_at(user.viewer.layers["objects"], y + 20, x + 20) == 0
    assert user.state.counting.value.objects.count == total - 1
    user.do(user.state.files.save_project, tmp_path / "p.mmnn")
    (saved,) = load_project(tmp_path / "p.mmnn").images
    assert saved.strokes.digest() == strokes.digest()
    assert len(saved.corrections.edits) == 1
