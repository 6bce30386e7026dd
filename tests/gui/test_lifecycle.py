"""Layers and docks come and go, also in the middle of a computation."""

import random
import threading

import numpy as np
import pytest
from napari.layers import Layer
from reference import balanced_accuracy
from scenes import CLASSES, POINTS, spots, spots_example

from napari_mmnn import Example, fit
from napari_mmnn._gui import contributions
from napari_mmnn._project.project import BACKGROUND_PAINT

IMAGE, MASK = spots()
EXPECTED = fit(spots_example()).predict(IMAGE)


def duplicate(layer):
    data, state, kind = layer.as_layer_data_tuple()
    return Layer.create(np.copy(data), state | {"metadata": dict(state["metadata"])}, kind)


def test_renamed_reordered_duplicated_and_deleted_layers(user):
    user.start()
    layers = user.viewer.layers
    result, points = layers["segmentation"], layers["prototypes"]
    copies = [user.viewer.add_layer(duplicate(layer)) for layer in (result, points, user.image)]
    result.name, points.name, user.image.name = "prototypes 2", "<b>x</b>", "segmentation"
    layers.reverse()
    points.data = [[50, 12]]
    layers["counter-prototypes"].data = [[20, 20]]
    user.wait()
    assert balanced_accuracy(result.data, 1 - MASK) > 0.95
    assert np.array_equal(copies[0].data, EXPECTED)
    points.add([5, 60])
    layers.remove(result)
    user.wait()
    assert balanced_accuracy(user.labels, 1 - MASK) > 0.95
    points.add([6, 61])
    user.plugin.bench.sync()
    layers.clear()
    user.wait()
    assert (user.names, user.session.model) == ([], None)


@pytest.mark.parametrize("in_place", [False, True])
def test_new_pixels_are_never_served_from_a_cache(user, in_place):
    layer = user.start(IMAGE.copy())
    other = 255 - np.roll(IMAGE, 3, 1)
    if in_place:
        layer.data[:] = other
        layer.refresh()
    else:
        layer.data = other
    user.wait()
    assert np.array_equal(user.labels, fit(Example(other, POINTS, CLASSES)).predict(other))


def test_a_reopened_dock_goes_on_and_a_closed_one_leaves_no_trace(user):
    user.start()
    user.session.style_class(1, name="nucleus")
    user.session.change_settings(preset="two-layer")
    user.wait()
    names, viewer = user.names, user.viewer
    user.close_dock()
    assert not viewer.keymap
    emitters = [
        viewer.layers.events,
        viewer.dims.events,
        viewer.cursor.events,
        viewer.scene.camera.events,
        viewer.events,
    ]
    for group in [*emitters, *(layer.events for layer in viewer.layers)]:
        for emitter in group.emitters.values():
            owners = [
                callback[0]() if isinstance(callback, tuple) else callback
                for callback in emitter.callbacks
            ]
            assert not [
                owner for owner in owners if "napari_mmnn" in getattr(owner, "__module__", "")
            ]
    user.open_dock()
    assert user.names == names
    assert (user.session.project.classes[1].name, user.session.project.settings.preset) == (
        "nucleus",
        "two-layer",
    )
    user.mark("counter-prototype", 5, 60)
    assert len(user.session.model.weights[0]) == 3


def test_two_viewers_keep_to_themselves(make_user):
    first, second = make_user(), make_user()
    first.start()
    second.start(255 - IMAGE)
    second.viewer.layers["counter-prototypes"].add([40, 70])
    second.wait()
    second.close_dock()
    assert np.array_equal(first.labels, EXPECTED)
    first.mark("prototype", 40, 70)
    assert len(first.session.model.weights[0]) == 3


def test_closing_napari_during_training_stops_it(user):
    user.start()
    user.session.change_settings(preset="four-layer", steps=100_000, starts=1000)
    user.qtbot.waitUntil(lambda: bool(user.session.curves), timeout=60_000)
    user.dock = None
    user.viewer.close()
    user.qtbot.waitUntil(
        lambda: not any(t.name.startswith("mmnn") for t in threading.enumerate()), timeout=30_000
    )
    assert user.session.lane.job is None


def test_several_images_feed_one_model(user):
    user.start()
    dim = (spots(1)[0] // 2).astype(np.uint8)
    first, user.image = user.image, user.viewer.add_image(dim)
    user.wait()
    user.choose(user.dock.click.images.image, user.image)
    assert not first.visible
    assert np.array_equal(user.labels, fit(spots_example()).predict(dim))
    user.mark("prototype", 40, 70)
    assert np.array_equal(
        user.labels, fit([spots_example(), Example(dim, [[40, 70]])]).predict(dim)
    )


def test_a_second_image_shows_its_result_and_can_start_afresh(user):
    user.start()
    user.image = user.viewer.add_image(spots(1)[0])
    user.wait()
    user.choose(user.dock.click.images.image, user.image)
    assert user.names.index("segmentation") > user.names.index(user.image.name)
    user.mark("prototype", 40, 70)
    user.press(user.dock.click.images.pooled)
    assert np.array_equal(user.labels, fit(Example(spots(1)[0], [[40, 70]])).predict(spots(1)[0]))


@pytest.mark.parametrize("rgb", [False, True])
def test_from_a_sample_to_the_users_own_image(user, rgb):
    for layer in contributions.immunohistochemistry():
        user.viewer.add_layer(Layer.create(*layer))
    user.open_dock()
    own = np.dstack([IMAGE] * 3) if rgb else IMAGE
    user.image = user.viewer.add_image(own)
    user.wait()
    user.choose(user.dock.click.images.image, user.image)
    user.mark("prototype", 20, 20)
    user.mark("counter-prototype", 50, 12)
    assert np.array_equal(user.labels, fit(Example(own, POINTS, CLASSES)).predict(own))
    assert user.session.project.classes[1].name == "class 1"


@pytest.mark.parametrize("seed", [0, 1])
def test_hundreds_of_random_actions_end_where_a_fresh_fit_does(user, seed):
    user.start(IMAGE.copy())
    rng, viewer, plugin = random.Random(seed), user.viewer, user.plugin
    bench, session = plugin.bench, user.session

    def place():
        return rng.randrange(64), rng.randrange(96)

    def points():
        return bench.active.create(rng.choice(["prototypes", "counter-prototypes"]))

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
        page = rng.choice([user.dock.click, user.dock.train, user.dock.inspect, user.dock.objects])
        user.dock.tabs.setCurrentWidget(page.parent().parent())
        names = (
            "undo redo live segment result unsure next score errors train clear count copy as_gold"
        )
        rng.choice([getattr(page, name) for name in names.split() if hasattr(page, name)]).click()

    actions = [
        *[lambda: points().add(place())] * 6,
        *[press_something] * 5,
        *[lambda: user.qtbot.wait(rng.choice([1, 20, 60]))] * 4,
        delete_point,
        move_point,
        remove_layer,
        plugin.swap_tool,
        user.dock.status.cancel.click,
        lambda: plugin.choose_class(rng.choice([1, 2, 7])),
        lambda: bench.active.create("gold standard").paint(
            place(), rng.choice([0, 1, 2, BACKGROUND_PAINT])
        ),
        lambda: session.change_settings(
            preset=rng.choice(
                ["auto", "auto", "logical", "two-layer", "three-layer", "four-layer"]
            ),
            steps=8,
        ),
        lambda: session.change_settings(radius=rng.randrange(3)),
        lambda: user.dock.inspect.show_neuron("counter-prototype 1"),
        lambda: setattr(rng.choice(viewer.layers), "name", f"={rng.random()}"),
        lambda: viewer.layers.move(rng.randrange(len(viewer.layers)), 0),
        lambda: (
            viewer.add_layer(duplicate(rng.choice(viewer.layers)))
            if len(viewer.layers) < 10
            else None
        ),
        lambda: setattr(user.image, "data", spots(rng.randrange(9))[0]),
        lambda: setattr(viewer.cursor, "position", place()),
    ]
    for _ in range(300):
        with plugin.reporting():
            rng.choice(actions)()
    plugin.choose_class(1)
    bench.active.create("prototypes").add([20, 20])
    bench.active.create("counter-prototypes").add([50, 12])
    session.change_settings(preset="auto" if seed else "four-layer")
    user.wait()
    user.press(user.tab("click").segment)

    held, settings = bench.active.layers, session.project.settings
    wanted, unwanted = held["prototypes"], held["counter-prototypes"]
    gold = None
    if "gold standard" in held and held["gold standard"].data.any():
        paint = held["gold standard"].data.astype(int)
        gold = np.select(
            [paint == 0, paint == BACKGROUND_PAINT],
            [-(session.project.unpainted == "unknown"), 0],
            paint,
        )
    classes = [*wanted.features["class"], *[0] * len(unwanted.data)]
    example = Example(user.image.data, np.vstack([wanted.data, unwanted.data]), classes, gold)
    options = {"steps": settings.steps, "gold_ids": "classes"} | (
        {} if seed else {"radius": settings.radius}
    )
    assert np.array_equal(
        user.labels, fit(example, settings.preset, **options).predict(user.image.data)
    )
