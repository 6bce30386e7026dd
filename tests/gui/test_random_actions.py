"""Whatever is done in whatever order, the dock ends where a fresh fit does."""

import random

import numpy as np
import pytest
from gui.user import duplicate
from napari.layers import Image
from scenes import spots

from napari_mmnn import Example, fit
from napari_mmnn._gui.state.view import OBJECT_TOOLS
from napari_mmnn._objects.corrections import Corrections
from napari_mmnn._project.annotated_image import BACKGROUND_PAINT

BUTTONS = (
    *("undo", "redo", "live", "segment", "result", "outlines", "uncertainty", "score", "train"),
    *("where_should_i_click_next", "error_map", "clear_layers", "count_objects", "measure"),
    *("use_as_gold_standard", "clear_corrections", "erase", "stop"),
)


@pytest.mark.draws
@pytest.mark.filterwarnings("ignore::napari_mmnn._errors.MmnnWarning")  # random marks contradict
@pytest.mark.parametrize("seed", [0, 1])
def test_hundreds_of_random_actions_end_where_a_fresh_fit_does(user, seed):
    user.start(spots()[0])
    rng, viewer, state, controller = random.Random(seed), user.viewer, user.state, user.controller
    annotations = state.annotations

    def place():
        return rng.randrange(64), rng.randrange(96)

    def layer_of(tool):
        controller.sync()
        state.view.choose_tool(tool)
        controller.sync()
        role = "gold standard" if tool == "paint" else f"{tool}s"
        return next(x for x in viewer.layers if str(x.unique_id) == state.layers.roles[role])

    def points():
        return layer_of(rng.choice(["prototype", "counter-prototype"]))

    def delete_point():
        layer = points()
        layer.selected_data = set(rng.sample(range(len(layer.data)), min(len(layer.data), 1)))
        layer.remove_selected()

    def move_point():
        layer = points()
        if len(layer.data):
            layer.data = np.vstack([layer.data[:-1], place()])

    def remove_layer():
        if others := [layer for layer in viewer.layers if layer is not user.image]:
            viewer.layers.remove(rng.choice(others))

    def press_something():
        user.dock.tabs.setCurrentIndex(rng.randrange(user.dock.tabs.count()))
        user.dock[rng.choice(BUTTONS)].native.click()

    def paint_result():
        if layer := controller.pictures.layers.get(state.display.result):
            layer.paint(place(), rng.choice([0, 1]))

    def duplicate_layer():
        if len(viewer.layers) < 10:
            copy = duplicate(rng.choice(viewer.layers))
            copy.name = "a copy"
            viewer.add_layer(copy)

    presets = ["auto", "auto", "logical", "two-layer", "three-layer", "four-layer"]
    tools = [tool for tool in OBJECT_TOOLS if tool != "classify"]
    actions = [
        *[lambda: points().add(place())] * 6,
        *[press_something] * 6,
        *[lambda: user.qtbot.wait(rng.choice([1, 20, 60]))] * 5,
        *(delete_point, move_point, remove_layer, paint_result, duplicate_layer),
        state.view.swap_tool,
        lambda: state.choose_class(rng.choice([1, 2, 7])),
        lambda: layer_of("paint").paint(place(), rng.choice([0, 1, 2, BACKGROUND_PAINT])),
        lambda: annotations.change_settings(preset=rng.choice(presets), steps=8),
        lambda: annotations.change_settings(radius=rng.randrange(3)),
        lambda: state.counting.use_tool(rng.choice(tools), [(0, 0, *place()) for _ in "ab"]),
        lambda: state.show_neuron("counter-prototype 1"),
        lambda: setattr(rng.choice(viewer.layers), "name", f"={rng.random()}"),
        lambda: viewer.layers.move(rng.randrange(len(viewer.layers)), 0),
        lambda: setattr(user.image, "data", spots(rng.randrange(9))[0]),
        lambda: setattr(viewer.cursor, "position", place()),
    ]
    for _ in range(300):
        controller.attempt(rng.choice(actions))
    user.wait()
    copies = [x for x in viewer.layers if isinstance(x, Image) and x is not user.image]
    for layer in copies:  # clicks on them would feed the model too
        viewer.layers.remove(layer)
    user.show_image(user.image)
    state.choose_class(1)
    (wanted := layer_of("prototype")).add([20, 20])
    (unwanted := layer_of("counter-prototype")).add([50, 12])
    paint = layer_of("paint").data.astype(int)
    annotations.change_settings(preset="auto" if seed else "four-layer", objects=False)
    user.do(annotations.change_image, corrections=Corrections())
    user.press(user.tab("Click").segment)
    user.do(state.count)

    assert user.model, user.message
    settings = annotations.project.settings
    gold = (
        np.select([paint == 0, paint == BACKGROUND_PAINT], [-1, 0], paint) if paint.any() else None
    )
    classes = [*wanted.features["class"], *[0] * len(unwanted.data)]
    example = Example(user.image.data, np.vstack([wanted.data, unwanted.data]), classes, gold)
    options = {"steps": settings.steps, "gold_ids": "classes"}
    fresh = fit(
        example, settings.preset, **options, **({} if seed else {"radius": settings.radius})
    )
    assert np.array_equal(user.labels, fresh.predict(user.image.data))
    ids, _ = fresh.with_objects(min_size=10).measure(user.image.data)
    assert np.array_equal(controller.pictures.layers["objects"].data, ids)
