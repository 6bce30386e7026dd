"""The docks as magicgui widgets on one state, and the faults that a new user met in them."""

import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from magicgui.widgets import Container
from napari.layers._source import layer_source
from napari.utils import notifications
from npe2 import PluginManifest
from pydantic import Field
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QFont, QFontMetrics, QWheelEvent
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSlider,
    QAbstractSpinBox,
    QApplication,
    QComboBox,
)
from reference import balanced_accuracy
from scenes import POINTS, spots, spots_example

from napari_mmnn import Example, fit
from napari_mmnn._gui import contributions
from napari_mmnn._gui.panels.controls import Column, Fold
from napari_mmnn._gui.panels.docks import InspectDock, ParametersDock, TrainingDock
from napari_mmnn._gui.panels.fields import labels_for, widget_for
from napari_mmnn._gui.state import training
from napari_mmnn._project import recovery
from napari_mmnn._training.settings import Settings

IMAGE, MASK = spots()
EXPECTED = fit(spots_example()).predict(IMAGE)


def descendants(widget):
    for child in widget if isinstance(widget, Column) else ():
        yield child
        yield from descendants(child)


def test_every_dock_in_the_manifest_is_a_magicgui_widget_on_the_one_state(user, npe2pm):
    manifest = PluginManifest.from_file(Path(contributions.__file__).parents[1] / "napari.yaml")
    npe2pm.register(manifest)
    widgets = manifest.contributions.widgets
    assert widgets[0].command == "napari-mmnn.dock"
    for widget in widgets:
        user.take(user.viewer.window.add_plugin_dock_widget("napari-mmnn", widget.display_name)[1])
    assert all(isinstance(dock, Container) and dock.state is user.state for dock in user.docks)
    main, parameters, train, inspect = user.docks
    user.start()
    assert parameters.scale.native.text() == "automatic"
    user.set(parameters.scale, 2)
    assert user.model.spec.scale == 2
    user.set(parameters.preset, "two-layer")
    user.set(user.tab("Train").radius, 1)
    assert (main.preset.value, parameters.radius.value) == ("two-layer", 1)
    assert np.array_equal(user.labels, fit(spots_example(), "two-layer", radius=1).predict(IMAGE))
    assert train.undo.enabled
    assert "prototype 1" in inspect.diagram.drawn[1]


def test_a_new_option_needs_no_widget_code(qtbot):
    class More(Settings):
        wobble: float = Field(default=0.5, gt=0, le=2)

    assert labels_for(More, {}, Settings.model_fields) == {"wobble": "Wobble"}
    box = widget_for("wobble", More.model_fields["wobble"], "Wobble").widget
    assert (box.min, box.max) == (0.001, 2)


def test_layers_with_the_usual_names_are_taken_up_whatever_their_scale(user):
    image = user.viewer.add_image(IMAGE, scale=(2, 2), translate=(10, 10))
    for name, place in zip(("prototypes", "counter-prototypes"), POINTS, strict=True):
        user.viewer.add_points(
            [(np.array(image.data_to_world(place)) - 3) / 5],
            name=name,
            scale=(5, 5),
            translate=(3, 3),
        )
    user.open_dock(ParametersDock)
    assert np.array_equal(user.labels, EXPECTED)
    fine = np.kron(MASK, np.ones((2, 2), np.uint8))
    user.viewer.add_labels(fine, name="gold standard", translate=(9.5, 9.5))
    user.wait()
    assert np.array_equal(np.asarray(user.state.annotations.image.paint), MASK)


def test_a_stroke_outlasts_a_result_that_lands_during_it(user, monkeypatch):
    user.start()
    release, train = threading.Event(), training.train
    monkeypatch.setattr(training, "train", lambda *a, **k: release.wait(600) and train(*a, **k))
    user.press(user.tab("Train").paint_background)
    user.viewer.layers.remove("segmentation")  # so that the result comes as a new layer
    user.viewer.layers["prototypes"].add([40, 70])
    user.until(lambda: bool(user.state.training.worker.job))

    def land():
        release.set()
        user.until(lambda: not user.state.training.worker.job)
        user.qtbot.wait(300)

    user.drag((4, 40), (4, 50), (4, 70), (4, 90), midway=land)
    assert user.viewer.layers["gold standard"].data[4, 40:90].all()
    assert user.labels[40, 70] == 1


def test_undo_takes_back_paint(user):
    user.start()
    user.mark("paint background", 40, 70)
    assert user.labels[40, 70] == 0
    user.press(user.dock.training.undo)
    assert not user.viewer.layers["gold standard"].data.any()
    assert np.array_equal(user.labels, EXPECTED)
    user.press(user.dock.training.redo)
    assert user.labels[40, 70] == 0


def test_a_hidden_result_comes_back_with_the_next_click(user):
    user.start()
    user.viewer.layers["segmentation"].visible = False
    user.wait()
    assert not user.dock.click.result.value
    user.mark("prototype", 40, 70)
    assert user.viewer.layers["segmentation"].visible


def test_a_second_image_is_in_sight(user, tmp_path):
    user.viewer.add_image(np.stack([IMAGE] * 30), axis_labels=tuple("zyx"))
    user.open_dock()
    user.viewer.dims.point = (25, 0, 0)
    with layer_source(path=str(tmp_path / "b.tif")):
        user.viewer.add_image(
            np.full((3, 20, 20), 255, np.uint8),
            axis_labels=tuple("zyx"),
            translate=(0, 900, 900),
            contrast_limits=(0, 255),
        )
    user.wait()
    assert user.viewer.screenshot(flash=False)[..., :3].mean() > 128


def test_a_project_opened_before_the_window_has_its_size_is_not_cropped(user, tmp_path):
    user.start()
    user.state.files.save_project(tmp_path / "p.mmnn")
    user.start_afresh()
    user.do(user.state.files.open, tmp_path / "p.mmnn")
    width = user.canvas.width()
    user.viewer.window.resize(1000, 740)
    user.until(lambda: user.canvas.width() < width)
    user.wait()
    user.image = user.viewer.layers[0]
    assert all(user.canvas.rect().contains(user.on_screen(at)) for at in [(0, 0), (63, 95)])
    assert user.on_screen((0, 95)).x() - user.on_screen((0, 0)).x() > 0.9 * user.canvas.width()


@pytest.mark.parametrize("axes", ["CYX", "ZCYX", "layers"])
def test_clicks_stay_in_sight_on_every_channel(user, axes):
    stack = np.stack([IMAGE, 255 - IMAGE])
    if axes == "layers":
        user.image, other = user.viewer.add_image(stack, channel_axis=0)
    else:
        user.image = user.viewer.add_image(
            stack if axes == "CYX" else np.stack([stack] * 2), axis_labels=tuple(axes)
        )
    user.open_dock()
    user.mark("prototype", 20, 20)
    model = user.state.training.base
    if axes == "layers":
        user.image.visible = False
        user.show_image(other)
    else:
        user.viewer.dims.set_point(len(axes) - 3, 1)
    user.wait()
    points = user.viewer.layers["prototypes"]
    assert (points.visible, len(points._view_data)) == (True, 1)
    assert user.state.training.base is model


def test_the_images_that_feed_the_model_are_listed_and_a_new_project_drops_them(user, answer):
    user.start(name="<b>first</b> & more")
    other = spots(1)[0]
    user.show_image(user.viewer.add_image(other))
    assert "New project" in user.message
    user.mark("prototype", 40, 70)
    (box,) = user.dock.feeding
    assert (box.text, box.value) == ("<b>first</b> && more", True)
    both = fit([spots_example(), Example(other, [[40, 70]])])
    assert np.array_equal(user.labels, both.predict(other))
    user.set(box, False)
    assert np.array_equal(user.labels, fit(Example(other, [[40, 70]])).predict(other))

    answer(False)
    user.press(user.tab("Files").new_project)
    assert user.model is not None
    answer(True)
    user.press(user.dock.new_project)
    assert (user.model, len(user.names)) == (None, 2)
    user.mark("prototype", 20, 20)
    assert len(user.model.weights[0]) == 1


def test_a_reopened_dock_goes_on_and_a_closed_one_leaves_no_trace(user, tmp_path):
    user.start()
    user.do(user.state.annotations.style_class, 1, name="nucleus")
    user.press(user.dock.click.live)
    user.set(user.tab("Files").source.line_edit, str(tmp_path))
    names, viewer = user.names, user.viewer
    user.close_docks()
    assert not viewer.keymap
    owners = (
        viewer.layers,
        viewer.dims,
        viewer.cursor,
        viewer.scene.camera,
        viewer,
        *viewer.layers,
    )
    for emitter in (x for owner in owners for x in owner.events.emitters.values()):
        listeners = [
            x[0]() if isinstance(x, tuple) else getattr(x, "func", x) for x in emitter.callbacks
        ]
        ours = [x for x in listeners if "napari_mmnn" in getattr(x, "__module__", "")]
        assert all(isinstance(x, Container) for x in ours)  # napari's own link to the widget
    dock = user.open_dock()
    assert user.names == names
    assert (dock.active_class.current_choice, dock.live.value) == ("nucleus", False)
    assert dock.source.value == tmp_path
    user.press(dock.click.undo)
    assert len(viewer.layers["counter-prototypes"].data) == 0


def test_saved_work_leaves_nothing_to_recover(user, tmp_path, recovery_folder):
    user.start()
    user.state.files.save_project(tmp_path / "p.mmnn")
    user.close_docks()
    user.open_dock()
    user.mark("prototype", 40, 70)
    user.do(user.state.files.back_up)
    assert len(list(recovery_folder.iterdir())) == 1
    user.press(user.dock.click.undo)
    user.close_docks()
    assert not list(recovery_folder.iterdir())
    user.open_dock()
    user.start_afresh()
    user.do(user.state.files.open, tmp_path / "p.mmnn")
    user.close_docks()
    assert not list(recovery_folder.iterdir())
    assert recovery.abandoned() == []


def test_a_stopped_training_keeps_its_best_and_still_says_so_when_reopened(user, tmp_path):
    user.start()
    user.state.annotations.change_settings(preset="four-layer", steps=100_000)
    curves = lambda: user.state.training.curves  # noqa: E731
    user.until(lambda: user.dock.stop.enabled and len(curves() and curves()[0]) > 3)
    user.press(user.dock.stop)
    assert "best weights so far" in user.message
    labels = user.labels
    assert balanced_accuracy(labels, MASK) > 0.9
    user.state.files.save_project(tmp_path / "p.mmnn")
    user.start_afresh()
    user.do(user.state.files.open, tmp_path / "p.mmnn")
    assert "was stopped" in user.message
    assert np.array_equal(user.labels, labels)


def test_the_wheel_scrolls_the_dock_and_changes_no_value(user):
    user.start()
    page = user.tab("Train")
    user.set(page.preset, "two-layer")
    for fold in (x for x in descendants(page) if isinstance(x, Fold)):
        fold.set_open(True)
    user.wait()
    before = user.state.annotations.project.settings
    for control in (page.radius, page.strictness, page.colour, page.threshold):
        for native in (control.native, *control.native.findChildren(QAbstractSlider)):
            at, none = QPointF(5, 5), Qt.KeyboardModifier.NoModifier
            turn = QWheelEvent(
                at,
                at,
                QPoint(),
                QPoint(0, -120),
                Qt.MouseButton.NoButton,
                none,
                Qt.ScrollPhase.NoScrollPhase,
                False,
            )
            QApplication.sendEvent(native, turn)
            assert not turn.isAccepted()
    user.wait()
    assert user.state.annotations.project.settings == before


def test_the_clicks_shares_are_those_of_the_image_on_show(user):
    def share():
        return float(user.dock.clicks.native.item(0).text().split()[0])

    user.start()
    assert share() == pytest.approx(100 * MASK.mean(), abs=2)
    user.show_image(user.viewer.add_image(np.full_like(IMAGE, IMAGE[50, 12])))
    assert share() == 0


def test_all_neurons_come_one_at_a_time_with_titles_that_fit(user):
    user.start()
    user.do(user.state.annotations.style_class, 1, name="a nucleus with a very long name")
    user.press(user.dock.click.new)
    user.click(40, 70)
    ticks, added = [], []
    user.viewer.layers.events.inserted.connect(lambda _: added.append(len(ticks)))
    page = user.tab("Inspect")
    timer = user.controller.startTimer(0)
    user.controller.timerEvent = lambda _: ticks.append(1)
    user.press(page.all_neurons)
    user.controller.killTimer(timer)
    assert len(set(added)) == len(added) == len(user.model.responses(IMAGE))
    width = user.viewer.canvas.viewbox_size(user.viewer.layers)[1]
    for layer in (x for x in user.viewer.layers if x.name.endswith("(neuron)")):
        font = QFont("DejaVu Sans", int(layer.name_overlay.font_size))
        assert layer.name_overlay.visible
        assert QFontMetrics(font).horizontalAdvance(layer.name) < width - 10


@pytest.mark.draws
def test_napari_has_no_cause_to_warn_about_units(user, tmp_path, monkeypatch):
    said = []
    monkeypatch.setattr(notifications.notification_manager, "dispatch", said.append)
    about = {"axes": "TYX", "unit": "um"}
    tifffile.imwrite(
        tmp_path / "a.tif", np.stack([IMAGE] * 2), imagej=True, resolution=(2, 2), metadata=about
    )
    user.open_dock()
    user.do(user.state.files.open_image, tmp_path / "a.tif")
    user.image = user.viewer.layers[0]
    user.viewer.add_points([[0, 10, 10]], name="prototypes")
    user.mark("counter-prototype", 50, 12)
    user.press(user.dock.where_should_i_click_next)
    user.add(contributions.immunohistochemistry())
    user.wait()
    user.viewer.screenshot(flash=False)
    user.show_image(user.viewer.layers[0])
    assert not said
    image = user.state.annotations.image.image
    assert (image.spacing["X"], image.unit) == (0.5, "µm")


@pytest.mark.draws
def test_the_overlay_is_not_cyan_and_can_be_outlines(user):
    user.start()
    layer = user.viewer.layers["segmentation"]
    assert (
        np.abs(layer.get_color(1)[:3] - user.viewer.layers["prototypes"].face_color[0, :3]).max()
        > 0.5
    )
    user.press(user.dock.click.outlines)
    user.mark("prototype", 40, 70)
    assert layer.contour == 1
    with warnings.catch_warnings(action="error"):
        user.viewer.dims.ndisplay = 3
        user.wait()


@pytest.mark.parametrize("clicked", [False, True])
def test_the_docks_fit_and_explain_themselves(user, clicked):
    user.start(name="a very long name " * 20) if clicked else user.open_dock()
    user.do(user.state.annotations.change_settings, preset="custom", layers=[{}, {}])
    if clicked:
        user.do(user.state.count)
        user.do(user.state.measure)
    for fold in (x for x in descendants(user.dock) if isinstance(x, Fold)):
        fold.set_open(True)
    for index in range(user.dock.tabs.count()):
        page = user.tab(user.dock.tabs.tabText(index))
        assert (
            page.native.minimumSizeHint().width()
            <= user.dock.tabs.currentWidget().viewport().width()
        ), page.name
        for kind in (QAbstractButton, QComboBox, QAbstractSpinBox):
            for control in page.native.findChildren(kind):
                if control.isVisible() and (tip := control.property("explanation")) is not None:
                    assert control.toolTip()
                    assert control.isEnabled() or tip not in control.toolTip()
    assert user.dock.tabs.tabBar().sizeHint().width() <= user.dock.width <= 400
    assert user.dock.native.minimumSizeHint().height() < 400
    for kind in (ParametersDock, TrainingDock, InspectDock):
        dock = user.open_dock(kind)
        user.until(lambda dock=dock: dock.tabs.height() > 450)
    assert user.viewer.window.geometry()[3] <= 768
