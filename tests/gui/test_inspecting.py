import numpy as np
import pytest
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSlider,
    QAbstractSpinBox,
    QComboBox,
    QScrollArea,
)
from scenes import spots, spots_example

from napari_mmnn import fit
from napari_mmnn._gui.widgets.common import Fold

IMAGE, MASK = spots()


def test_the_diagram_and_the_probe(user):
    user.start()
    page, responses = user.tab("inspect"), fit(spots_example()).responses(IMAGE)
    axes, places = page.diagram.drawn
    user.click_plot(page.diagram, axes, places["counter-prototype 1"])
    assert np.array_equal(
        user.viewer.layers["counter-prototype 1 (neuron)"].data, responses["counter-prototype 1"]
    )
    assert user.viewer.layers.selection.active.name == "counter-prototypes"
    user.viewer.cursor.position = (40, 70)
    user.wait()
    assert "class 1: decided by prototype 1" in page.probe.text()
    assert f"{responses['output'][40, 70]:+.3f}  output" in page.probe.text()


def test_many_neurons_are_computed_when_shown(user):
    user.start()
    user.viewer.layers["counter-prototypes"].add(np.c_[np.full(23, 60), np.arange(23) * 4])
    user.press(user.tab("inspect").all)
    layer = user.viewer.layers["counter-prototype 9 (neuron)"]
    assert (layer.visible, layer.data.size) == (False, 1)
    assert "start hidden" in user.message
    layer.visible = True
    user.wait()
    assert np.array_equal(layer.data, user.session.model.responses(IMAGE)["counter-prototype 9"])


def test_a_click_in_the_landscape_previews_its_weights(user):
    user.start()
    user.choose(user.tab("train").preset, "two-layer")
    trained, page = user.labels, user.tab("inspect")
    page.folds[0].set_open(True)
    user.press(page.landscape.map)
    user.click_plot(page.landscape.canvas, page.landscape.canvas.drawn, (0.3, -0.8))
    assert user.session.model.weights[1][0] == pytest.approx([0.3, -0.8], abs=0.03)
    assert np.array_equal(user.labels, user.session.model.predict(IMAGE))
    for view in ("level sets", "surface"):
        user.choose(page.landscape.view, view)
    user.press(page.landscape.back)
    assert np.array_equal(user.labels, trained)


def test_a_custom_network_and_typed_weights(user):
    user.start()
    page = user.tab("train")
    user.choose(page.preset, "custom")
    user.press(page.architecture.more)
    page.architecture.form.fields["width"].value = 4
    page.architecture.form.fields["similarity"].value = "inner"
    user.wait()
    assert [len(w) for w in user.session.model.weights] == [2, 3, 4, 1]
    assert user.session.model.spec.network[2].similarity == "inner"
    user.choose(page.preset, "two-layer")
    page.weights.parent().set_open(True)
    page.weights.editor.setPlainText("0,4 -0,3")
    user.press(page.weights.keep)
    assert "must be numbers" in user.message
    page.weights.editor.setPlainText("0.457, -0.413")
    user.press(page.weights.keep)
    assert user.session.model.weights[1].tolist() == [[0.457, -0.413]]


@pytest.mark.parametrize("clicked", [False, True])
def test_the_dock_fits_and_explains_itself(user, clicked):
    user.start(name="a very long name " * 20) if clicked else user.open_dock()
    for fold in user.dock.findChildren(Fold):
        fold.set_open(True)
    user.session.change_settings(preset="custom", layers=[{}, {}])
    for name in ("click", "train", "inspect", "objects", "files"):
        page = user.tab(name)
        area = user.dock.tabs.currentWidget()
        assert isinstance(area, QScrollArea)
        assert page.minimumSizeHint().width() <= area.viewport().width(), name
        for kind in (QAbstractButton, QComboBox, QAbstractSpinBox, QAbstractSlider):
            for control in page.findChildren(kind):
                if control.isVisible() and control.property("explanation") is not None:
                    assert control.toolTip()
                    assert (
                        control.isEnabled()
                        or control.property("explanation") not in control.toolTip()
                    )
    assert user.dock.width() <= 400
    assert user.dock.minimumSizeHint().height() < 400
