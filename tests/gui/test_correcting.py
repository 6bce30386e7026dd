"""A correction changes one object, and the model learns only when it is asked to."""

import numpy as np
import pytest
from object_scenes import discs, picture

CENTRES = [(16 + 32 * (k // 5), 16 + 32 * (k % 5)) for k in range(14)]
DEBRIS = CENTRES[::3]
EMPTY = (80, 144)


def scene(seed=0):
    """14 synthetic nuclei, of which 5 are fainter debris."""
    brightness = [0, *(0.6 if centre in DEBRIS else 1 for centre in CENTRES)]
    return picture(np.array(brightness)[discs(CENTRES, shape=(96, 160))], seed)


@pytest.fixture
def page(user):
    user.image = user.viewer.add_image(scene())
    user.viewer.add_points(CENTRES[1:3], name="prototypes")
    user.viewer.add_points([(32, 32), (64, 100), (5, 64)], name="counter-prototypes")
    user.open_dock()
    page = user.tab("Count")
    user.set(page.objects, True)
    user.press(page.count_objects)
    assert total(user) == 14
    return page


def total(user):
    return user.state.counting.value.objects.count


def colours(user, places):
    pixels = user.viewer.screenshot(flash=False)[..., :3]
    return [pixels[at.y(), at.x()].tolist() for at in map(user.on_screen, places)]


def test_each_correction_leaves_the_model_and_the_other_objects_and_their_colours(user, page):
    model, others = user.state.training.base, CENTRES[5:]
    before, sizes = colours(user, others), page.objects_table.frame["pixels"].tolist()[5:]
    assert len(set(map(tuple, before))) == len(others)
    for button, place, count in [
        (page.remove_button, CENTRES[0], 13),
        (page.part_button, CENTRES[3], 14),
        (page.add_button, (6, 32), 15),
        (page.merge, (16, 64), 14),
    ]:
        user.press(button)
        user.click(*place)
        assert total(user) == count
        assert user.state.training.base is model
        assert colours(user, others) == before
        ids = user.viewer.layers["objects"].data
        assert sorted((ids == ids[at]).sum() for at in others) == sorted(sizes)
    layer = user.viewer.layers["objects"]
    left, right = np.setdiff1d(layer.data[6:27, 102:123], 0)
    assert np.abs(layer.get_color(left) - layer.get_color(right)).max() > 0.3
    assert (page.part_button.text, page.join.text) == ("Split", "Merge")


def test_one_button_turns_a_corrected_image_into_outlines_for_other_images(user, page, tmp_path):
    user.set(page.objects, False)
    user.do(user.state.counting.change_settings, min_size=150, ring=3)
    user.press(page.remove_button)
    for centre in DEBRIS:
        if user.viewer.layers["objects"].data[centre]:
            user.click(*centre)
    user.press(page.part_button)
    user.click(*CENTRES[4])  # into two halves, which are below the smallest size
    ids = user.viewer.layers["objects"].data.copy()
    assert ids.max() == 10
    user.press(page.train_on_outlines)
    assert np.array_equal(user.viewer.layers["objects"].data, ids)
    assert page.objects_table.frame["corrected"].sum() == 2
    assert user.model.spec.is_from_outlines
    assert user.model.spec.objects.ring == 3
    assert "run the folder" in user.message
    found = user.model.measure(scene(2))[0]
    assert not any(found[centre] for centre in DEBRIS)
    assert all(found[centre] for centre in CENTRES[1::3][2:])

    model = user.state.training.base
    user.press(page.remove_button)
    user.click(*CENTRES[5])
    user.do(user.state.view.choose_tool, "pan")
    assert user.state.training.base is model
    assert "'Train on outlines' again" in user.message
    user.reopen(tmp_path / "p.mmnn")
    assert total(user) == 9


def test_a_correction_leaves_the_classes_of_the_other_objects(user, page, answer):
    for kind, centre in {"faint": DEBRIS[0], "bright": CENTRES[1]}.items():
        answer(kind)
        user.press(page.new_class)
        user.click(*centre)
    likeness = page.objects_table.frame["likeness"].tolist()
    user.press(page.add_button)
    user.click(*EMPTY)
    table = page.objects_table.frame
    assert table[~table["corrected"]]["likeness"].tolist() == pytest.approx(likeness, abs=1e-5)


def test_undo_after_training_on_outlines_brings_back_the_way_of_splitting(user, page):
    user.set(page.objects, False)
    user.do(user.state.counting.change_settings, min_size=30, split=True)
    before = user.state.counting.settings
    user.press(page.train_on_outlines)
    assert page.objects.value
    user.press(page.undo)
    assert not page.objects.value
    assert user.state.counting.settings == before
    assert user.model.spec.depth is None
    user.state.annotations.undo(1)
    assert user.state.annotations.project.settings.objects
