"""Click, see the result, correct it."""

import threading

import numpy as np
from qtpy.QtCore import Qt
from reference import balanced_accuracy
from scenes import CLASSES, POINTS, spots, spots_example

from napari_mmnn import Example, fit
from napari_mmnn._gui.state import session as session_module

IMAGE, MASK = spots()


def test_click_segment_train_and_inspect(user):
    user.open_dock()
    assert "Open an image" in user.message
    user.image = user.viewer.add_image(IMAGE)
    user.wait()
    user.mark("prototype", 20, 20)
    assert "Counter-prototype" in user.message
    user.mark("counter-prototype", 50, 12)
    layers = user.viewer.layers
    assert layers["prototypes"].face_color.tolist() == [[0, 1, 1, 1]]
    assert layers["counter-prototypes"].face_color.tolist() == [[1, 0, 0, 1]]
    assert np.array_equal(user.labels, fit(spots_example()).predict(IMAGE))
    assert layers.selection.active is layers["counter-prototypes"]

    layers["gold standard"].data = MASK.astype(np.uint16)
    train = user.tab("train")
    user.choose(train.unpainted, "background")
    user.choose(train.preset, "four-layer")
    model = fit(spots_example(gold=MASK), "four-layer")
    assert np.array_equal(user.labels, model.predict(IMAGE))
    assert (
        train.curve.figure.axes[0].lines[0].get_ydata().tolist()
        == (100 * model.trajectories[0].accuracy).tolist()
    )
    user.press(train.score)
    assert f"{100 * balanced_accuracy(user.labels, MASK):.1f}" in train.scores.text()
    user.press(train.errors)
    assert np.array_equal(layers["errors"].data > 0, user.labels != MASK)

    inspect = user.tab("inspect")
    for _ in range(2):
        user.press(inspect.all)
    responses = model.responses(IMAGE)
    assert [name for name in user.names if name.endswith("(neuron)")] == [
        f"{name} (neuron)" for name in responses
    ]
    for name, response in responses.items():
        assert np.array_equal(layers[f"{name} (neuron)"].data, response)
    for name, response in responses.items():
        low, high = layers[f"{name} (neuron)"].contrast_limits
        assert (low == -high) == (response.min() < 0)
    user.press(inspect.clear)
    assert not any(name.endswith("(neuron)") for name in user.names)


def test_moving_deleting_undoing_and_the_keys(user):
    user.start()
    first = user.labels
    user.key(Qt.Key.Key_Q)
    assert user.plugin.pointer.tool == "prototype"
    user.press(user.dock.click.classes.new)
    user.click(40, 70)
    assert (user.labels[20, 20], user.labels[40, 70]) == (1, 2)
    user.key(Qt.Key.Key_U)
    assert np.array_equal(user.labels, first)
    user.key(Qt.Key.Key_U, Qt.KeyboardModifier.ShiftModifier)
    assert user.labels[40, 70] == 2
    user.key(Qt.Key.Key_W)
    assert user.session.active_class == 1
    points = user.viewer.layers["prototypes"]
    points.selected_data = {1}
    points.remove_selected()
    user.wait()
    assert user.dock.click.classes.choice.values == [1]
    assert np.array_equal(user.labels, first)
    points.data = [[40, 70]]
    user.wait()
    assert np.array_equal(
        user.labels, fit(Example(IMAGE, [[40, 70], POINTS[1]], CLASSES)).predict(IMAGE)
    )
    user.key(Qt.Key.Key_H)
    assert not user.viewer.layers["segmentation"].visible


def test_painting_and_undoing_paint(user):
    user.start()
    before = user.labels
    user.press(user.dock.click.classes.new)
    user.mark("paint", 40, 70)
    assert (user.labels[20, 20], user.labels[40, 70]) == (1, 2)
    user.viewer.layers["gold standard"].undo()
    user.wait()
    assert np.array_equal(user.labels, before)
    user.mark("paint background", 40, 70)
    assert (user.labels[20, 20], user.labels[40, 70]) == (1, 0)


def test_the_newest_request_wins_and_work_is_off_the_gui_thread(user, monkeypatch):
    user.start()
    release, threads, train = threading.Event(), [], session_module.train

    def slow(*arguments, **options):
        threads.append(threading.current_thread())
        release.wait(60)
        return train(*arguments, **options)

    monkeypatch.setattr(session_module, "train", slow)
    landed = []
    user.viewer.layers["segmentation"].events.data.connect(lambda event: landed.append(event.value))
    user.viewer.layers["counter-prototypes"].add([40, 70])
    user.qtbot.waitUntil(lambda: bool(threads))
    user.viewer.layers["counter-prototypes"].data = [[5, 60]]
    user.qtbot.waitUntil(lambda: not user.plugin.bench.pending)
    release.set()
    user.wait()
    assert threading.main_thread() not in threads
    assert len(landed) == 1
    assert np.array_equal(
        landed[0], fit(Example(IMAGE, [POINTS[0], [5, 60]], CLASSES)).predict(IMAGE)
    )


def test_without_live_the_dock_says_when_it_is_out_of_date(user):
    user.start()
    before = user.labels
    user.press(user.dock.click.live)
    user.choose(user.tab("train").preset, "two-layer")
    user.dock.train.forms[0].fields["radius"].value = 1
    user.wait()
    assert "out of date" in user.message
    assert np.array_equal(user.labels, before)
    assert not user.tab("files").save_model.isEnabled()
    user.press(user.tab("click").segment)
    assert np.array_equal(user.labels, fit(spots_example(), "two-layer", radius=1).predict(IMAGE))


def test_cancelling_keeps_the_best_so_far(user):
    user.start()
    user.session.change_settings(preset="four-layer", steps=100_000)
    user.qtbot.waitUntil(
        lambda: (
            user.dock.status.cancel.isEnabled()
            and len(user.session.curves and user.session.curves[0]) > 3
        ),
        timeout=60_000,
    )
    user.press(user.dock.status.cancel)
    assert "best weights so far" in user.message
    assert balanced_accuracy(user.labels, MASK) > 0.9


def test_the_slider_moves_the_threshold_without_retraining(user):
    user.start()
    fitted, area = user.session.unvaried_model, user.labels.sum()
    user.dock.click.threshold.slider.setValue(370)
    user.wait()
    assert user.session.unvaried_model is fitted
    assert user.labels.sum() < area
    assert np.array_equal(
        user.labels, fitted.with_threshold(user.session.model.threshold).predict(IMAGE)
    )


def test_bad_input_gets_a_sentence_and_can_be_undone(user):
    user.start()
    user.viewer.layers["prototypes"].add([70, 5])
    user.wait()
    assert "outside the image" in user.message
    user.press(user.dock.click.undo)
    assert balanced_accuracy(user.labels, MASK) > 0.97
    wrong = user.viewer.add_labels(np.ones((5, 5), int))
    user.wait()
    user.plugin.bench.choose_layer("gold standard", wrong)
    user.wait()
    assert "has shape (5, 5)" in user.message
    user.viewer.layers.remove(wrong)
    user.wait()
    assert "Click where" in user.message
    assert balanced_accuracy(user.labels, MASK) > 0.97


def test_uncertainty_the_next_click_and_the_click_list(user):
    image = IMAGE.copy()
    image[45:60, 35:50] += 62
    user.start(image)
    page = user.dock.click
    user.press(page.unsure)
    unsure = user.viewer.layers["uncertainty"].data
    assert unsure[52, 42] > 2 * max(unsure[20, 20], unsure[50, 12])
    user.press(page.next)
    assert np.abs(np.subtract(user.viewer.scene.camera.center[-2:], (52, 42))).max() < 8
    user.mark("counter-prototype", 21, 22)
    assert "click here next" not in user.names
    assert "⚠" in page.clicks.list.item(2).text()
    page.clicks.list.itemClicked.emit(page.clicks.list.item(2))
    assert user.viewer.layers["counter-prototypes"].selected_data == {1}
    assert tuple(user.viewer.scene.camera.center[-2:]) == (21, 22)


def test_edits_are_never_overwritten(user):
    user.start()
    objects = user.tab("objects")
    user.press(objects.copy)
    corrected = user.viewer.layers["corrected"]
    corrected.fill((40, 70), 0)
    painted_on = user.viewer.layers["segmentation"]
    painted_on.paint((5, 50), 1)
    kept = corrected.data.copy(), painted_on.data.copy()
    user.viewer.layers["counter-prototypes"].add([5, 50])
    user.wait()
    assert np.array_equal(corrected.data, kept[0])
    assert np.array_equal(painted_on.data, kept[1])
    assert (user.labels[5, 50], user.labels[40, 70]) == (0, 1)
    user.press(objects.as_gold)
    assert np.array_equal(user.session.project.examples()[0].gold[0:64, 0:96], kept[0])
