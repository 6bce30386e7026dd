import numpy as np
import pytest
from scenes import spots, spots_example

from napari_mmnn import fit
from napari_mmnn._gui.state import display

IMAGE, MASK = spots()


def test_the_diagram_and_the_probe(user):
    user.start()
    page, responses = user.tab("Inspect"), fit(spots_example()).responses(IMAGE)
    axes, places = page.diagram.drawn
    user.click_plot(page.diagram.canvas, axes, places["counter-prototype 1"])
    assert np.array_equal(
        user.viewer.layers["counter-prototype 1 (neuron)"].data, responses["counter-prototype 1"]
    )
    assert user.viewer.layers.selection.active.name == "counter-prototypes"
    user.viewer.cursor.position = (40, 70)
    user.wait()
    assert "class 1: decided by prototype 1" in page.why.value
    assert "Scales: " in page.why.value
    assert f"{responses['output'][40, 70]:+.3f}  output" in page.values.value


def test_many_neurons_are_computed_when_shown(user, monkeypatch):
    monkeypatch.setattr(display, "MOST_NEURONS_AT_ONCE", 4)
    user.start()
    user.viewer.layers["counter-prototypes"].add(np.c_[np.full(3, 60), np.arange(3) * 4])
    user.press(user.tab("Inspect").all_neurons)
    layer = user.viewer.layers["counter-prototype 3 (neuron)"]
    assert (layer.visible, layer.data.size) == (False, 1)
    layer.visible = True
    user.wait()
    assert np.array_equal(layer.data, user.model.responses(IMAGE)["counter-prototype 3"])


def test_a_click_in_the_landscape_previews_its_weights(user):
    user.start()
    user.choose(user.tab("Train").preset, "two-layer")
    trained, page = user.labels, user.tab("Inspect")
    page.landscape.parent.parent.set_open(True)
    user.do(user.state.measure)
    areas = user.state.areas.value
    user.press(page.landscape.map)
    user.click_plot(page.plot.canvas, page.plot.drawn, (0.3, -0.8))
    preview = user.state.training.preview
    assert preview.weights[1][0] == pytest.approx([0.3, -0.8], abs=0.03)
    assert np.array_equal(user.labels, preview.predict(IMAGE))
    user.do(user.state.count)
    assert np.array_equal(np.asarray(user.state.counting.value.objects.ids) > 0, trained > 0)
    assert user.state.areas.value is areas
    for view in ("level sets", "surface"):
        user.choose(page.landscape.view, view)
    user.press(page.landscape.back_to_trained)
    assert np.array_equal(user.labels, trained)


def test_a_custom_network_and_typed_weights(user):
    user.start()
    page = user.tab("Train")
    user.choose(page.preset, "custom")
    user.press(page.architecture.add_button)
    user.set(page.architecture[1][0][1], 4)
    page.architecture.similarity.value = "inner"
    user.wait()
    assert [len(w) for w in user.model.weights] == [2, 3, 4, 1]
    assert user.model.spec.network[2].similarity == "inner"
    user.choose(page.preset, "two-layer")
    page.editor.value = "0,4 -0,3"
    user.press(page.use)
    assert "must be numbers" in user.message
    page.editor.value = "0.457, -0.413"
    user.press(page.use)
    assert user.model.weights[1].tolist() == [[0.457, -0.413]]
