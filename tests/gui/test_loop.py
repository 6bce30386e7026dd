"""Click, see the result, correct it."""

import threading

import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from reference import balanced_accuracy
from scenes import CLASSES, POINTS, spots, spots_example

from napari_mmnn import Example, fit
from napari_mmnn._gui.state import training
from napari_mmnn._model.prediction import Predictor

IMAGE, MASK = spots()
LEFT = Qt.MouseButton.LeftButton


@pytest.mark.draws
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
    train = user.tab("Train")
    user.set(train.unpainted, "background")
    user.set(train.preset, "four-layer")
    model = fit(spots_example(gold=MASK), "four-layer")
    assert np.array_equal(user.labels, model.predict(IMAGE))
    drawn = train.curve.canvas.figure.axes[0].lines[0].get_ydata()
    assert drawn.tolist() == (100 * model.trajectories[0].accuracy).tolist()
    user.press(train.score)
    assert f"{100 * balanced_accuracy(user.labels, MASK):.1f}" in train.scores.value
    user.press(train.error_map)
    assert np.array_equal(layers["errors"].data > 0, user.labels != MASK)

    inspect = user.tab("Inspect")
    for _ in range(2):
        user.press(inspect.all_neurons)
    responses = model.responses(IMAGE)
    shown = [name for name in user.names if name.endswith("(neuron)")]
    assert shown == [f"{name} (neuron)" for name in responses]
    for name, response in responses.items():
        assert np.array_equal(layers[f"{name} (neuron)"].data, response)
        low, high = layers[f"{name} (neuron)"].contrast_limits
        assert (low == -high) == (response.min() < 0)
    user.press(inspect.clear_layers)
    assert not any(name.endswith("(neuron)") for name in user.names)


def test_moving_deleting_undoing_and_the_keys(user):
    user.start()
    first = user.labels
    user.key(Qt.Key.Key_Q)
    assert user.state.view.tool == "prototype"
    user.press(user.dock.click.new)
    user.click(40, 70)
    assert (user.labels[20, 20], user.labels[40, 70]) == (1, 2)
    user.key(Qt.Key.Key_U)
    assert np.array_equal(user.labels, first)
    user.key(Qt.Key.Key_U, Qt.KeyboardModifier.ShiftModifier)
    assert user.labels[40, 70] == 2
    user.key(Qt.Key.Key_W)
    assert user.state.annotations.active_class == 1
    points = user.viewer.layers["prototypes"]
    points.selected_data = {1}
    points.remove_selected()
    user.wait()
    assert user.dock.click.active_class.choices == (1,)
    assert np.array_equal(user.labels, first)
    points.data = [[40, 70]]
    user.wait()
    moved = fit(Example(IMAGE, [[40, 70], POINTS[1]], CLASSES))
    assert np.array_equal(user.labels, moved.predict(IMAGE))
    user.key(Qt.Key.Key_H)
    assert not user.viewer.layers["segmentation"].visible


def test_painting_and_napari_s_own_undo(user):
    user.start()
    before = user.labels
    user.press(user.dock.click.new)
    user.mark("paint", 40, 70)
    assert (user.labels[20, 20], user.labels[40, 70]) == (1, 2)
    user.viewer.layers["gold standard"].undo()
    user.wait()
    assert np.array_equal(user.labels, before)
    user.mark("paint background", 40, 70)
    assert (user.labels[20, 20], user.labels[40, 70]) == (1, 0)


def test_the_newest_request_wins_and_work_is_off_the_gui_thread(user, monkeypatch):
    user.start()
    release, threads, train = threading.Event(), [], training.train

    def slow(*arguments, **options):
        threads.append(threading.current_thread())
        release.wait(600)
        return train(*arguments, **options)

    monkeypatch.setattr(training, "train", slow)
    landed = []
    user.viewer.layers["segmentation"].events.data.connect(lambda event: landed.append(event.value))
    user.viewer.layers["counter-prototypes"].add([40, 70])
    user.until(lambda: bool(threads))
    user.viewer.layers["counter-prototypes"].data = [[5, 60]]
    user.controller.sync()
    release.set()
    user.wait()
    assert threading.main_thread() not in threads
    assert len(landed) == 1
    newest = fit(Example(IMAGE, [POINTS[0], [5, 60]], CLASSES))
    assert np.array_equal(landed[0], newest.predict(IMAGE))


@pytest.mark.parametrize(("tool", "slip"), [("prototype", 0), ("counter-prototype", 2)])
def test_a_click_is_worked_out_while_the_button_is_down(user, monkeypatch, tool, slip):
    user.start()
    user.do(user.state.view.choose_tool, tool)
    calls, train, labels = [], training.train, Predictor.labels
    monkeypatch.setattr(training, "train", lambda *a, **k: calls.append("fit") or train(*a, **k))
    monkeypatch.setattr(Predictor, "labels", lambda *a: calls.append("labels") or labels(*a))
    before, at = user.model, user.on_screen((40, 70))
    QTest.mousePress(user.canvas, LEFT, pos=at)
    if slip:
        QTest.mouseMove(user.canvas, at := at + QPoint(slip, 0))
    user.qtbot.wait(50)
    user.until(lambda: bool(calls) and not user.state.anticipation.job)
    assert calls[-2:] == ["fit", "labels"]
    assert user.model is before
    calls.clear()
    QTest.mouseRelease(user.canvas, LEFT, pos=at)
    user.wait()
    assert not calls
    clicked = user.state.annotations.image
    assert len(clicked.points) == len(user.model.spec.prototypes[:3]) == 3
    expected = fit(Example(IMAGE, clicked.points, clicked.classes)).predict(IMAGE)
    assert np.array_equal(user.labels, expected)


def test_a_stroke_is_worked_out_where_the_brush_rests(user, monkeypatch):
    user.start()
    user.mark("paint", 20, 21)
    fits, train = [], training.train
    monkeypatch.setattr(training, "train", lambda *a, **k: fits.append(a) or train(*a, **k))

    def rest_at(*pixel):
        before = len(fits)
        QTest.mouseMove(user.canvas, user.on_screen(pixel))
        user.until(lambda: len(fits) > before and not user.state.anticipation.job)

    for last in [], [(44, 74)]:  # the second stroke goes on, and ends with no rest
        QTest.mousePress(user.canvas, LEFT, pos=user.on_screen((30 + 9 * len(last), 60)))
        rest_at(34, 64)
        rest_at(38, 66 + 9 * len(last))
        rested = len(fits)
        for pixel in last:
            user.qtbot.wait(20)
            QTest.mouseMove(user.canvas, user.on_screen(pixel))
        QTest.mouseRelease(user.canvas, LEFT, pos=user.on_screen([(38, 66), *last][-1]))
        user.wait()
        assert len(fits) == rested + len(last)
        paint = user.viewer.layers["gold standard"].data.astype(int)
        expected = fit(spots_example(gold=np.where(paint, paint, -1)))
        assert np.array_equal(user.model.weights[1], expected.weights[1])
        assert np.array_equal(user.labels, expected.predict(IMAGE))


def test_a_press_that_adds_no_point_leaves_no_trace(user):
    user.start()
    before, labels = user.model, user.labels.copy()
    user.drag((20, 20), (30, 40), (40, 70))
    assert user.model is before
    assert np.array_equal(user.labels, labels)
    user.viewer.fit_to_view()
    user.viewer.scene.camera.zoom /= 2
    QTest.mousePress(user.canvas, LEFT, pos=user.on_screen((-9, 20)))
    user.until(lambda: bool(user.state.anticipation.problem))
    QTest.mouseMove(user.canvas, user.on_screen((20, 20)))
    QTest.mouseRelease(user.canvas, LEFT, pos=user.on_screen((20, 20)))
    user.wait()
    assert "outside" not in user.message
    assert user.model is before


def test_without_live_the_dock_says_when_it_is_out_of_date(user):
    user.start()
    before = user.labels
    user.press(user.dock.click.live)
    user.set(user.tab("Train").preset, "two-layer")
    user.set(user.dock.training.radius, 1)
    assert "out of date" in user.message
    assert np.array_equal(user.labels, before)
    assert not user.tab("Files").save_model.enabled
    user.press(user.tab("Click").segment)
    assert np.array_equal(user.labels, fit(spots_example(), "two-layer", radius=1).predict(IMAGE))


def test_the_slider_moves_the_threshold_without_retraining(user):
    user.start()
    fitted, area = user.state.training.base, user.labels.sum()
    user.set(user.tab("Train").threshold, 370)
    assert user.state.training.base is fitted
    assert user.labels.sum() < area
    assert np.array_equal(user.labels, fitted.with_threshold(user.model.threshold).predict(IMAGE))


def test_bad_input_gets_a_sentence_until_it_is_removed(user):
    user.start()
    user.viewer.layers["prototypes"].add([70, 5])
    user.wait()
    assert "outside the image" in user.message
    assert balanced_accuracy(user.labels, MASK) > 0.97
    user.viewer.layers["prototypes"].data = POINTS[:1]
    wrong = user.viewer.add_labels(np.ones((5, 5), int))
    user.use_layer("gold standard", wrong)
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
    user.press(page.uncertainty)
    unsure = user.viewer.layers["uncertainty"].data
    assert unsure[52, 42] > 2 * max(unsure[20, 20], unsure[50, 12])
    user.press(page.where_should_i_click_next)
    assert np.abs(np.subtract(user.viewer.scene.camera.center[-2:], (52, 42))).max() < 8
    assert "click here next" in user.names
    user.mark("counter-prototype", 21, 22)
    assert "click here next" not in user.names
    clicks = page.clicks.native
    assert "⚠" in clicks.item(2).text()
    clicks.itemClicked.emit(clicks.item(2))
    user.wait()
    assert user.viewer.layers["counter-prototypes"].selected_data == {1}
    assert tuple(user.viewer.scene.camera.center[-2:]) == (21, 22)
