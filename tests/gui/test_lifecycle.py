"""Layers and docks come and go, also in the middle of a computation."""

import threading

import numpy as np
import pytest
from gui.user import duplicate
from scenes import CLASSES, POINTS, spots, spots_example

from napari_mmnn import Example, fit
from napari_mmnn._gui import contributions

IMAGE, MASK = spots()
EXPECTED = fit(spots_example()).predict(IMAGE)


def fitted(points, classes):
    return fit(Example(IMAGE, points, classes)).predict(IMAGE)


@pytest.mark.draws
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
    assert np.array_equal(result.data, fitted([[50, 12], [20, 20]], [1, 0]))
    assert np.array_equal(copies[0].data, EXPECTED)
    points.add([5, 60])
    layers.remove(result)
    user.wait()
    assert np.array_equal(user.labels, fitted([[50, 12], [5, 60], [20, 20]], [1, 1, 0]))
    points.add([6, 61])
    user.controller.sync()
    layers.clear()
    user.wait()
    assert (user.names, user.model) == ([], None)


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


@pytest.mark.draws
def test_two_viewers_keep_to_themselves(make_user):
    first, second = make_user(), make_user()
    first.start()
    second.start(255 - IMAGE)
    second.viewer.layers["counter-prototypes"].add([40, 70])
    second.wait()
    second.close_docks()
    assert np.array_equal(first.labels, EXPECTED)
    first.mark("prototype", 40, 70)
    assert len(first.model.weights[0]) == 3


def test_closing_napari_during_training_stops_it(user):
    user.start()
    user.state.annotations.change_settings(preset="four-layer", steps=100_000, starts=1000)
    user.until(lambda: bool(user.state.training.curves))
    user.docks = []
    user.viewer.close()
    user.until(lambda: not any(t.name.startswith("mmnn") for t in threading.enumerate()))
    assert user.state.training.worker.job is None


def test_several_images_feed_one_model(user):
    user.start()
    dim = (spots(1)[0] // 2).astype(np.uint8)
    first, user.image = user.image, user.viewer.add_image(dim)
    user.wait()
    user.choose(user.dock.image, user.image.name)
    assert not first.visible
    assert user.names.index("segmentation") > user.names.index(user.image.name)
    assert np.array_equal(user.labels, fit(spots_example()).predict(dim))
    user.mark("prototype", 40, 70)
    assert np.array_equal(
        user.labels, fit([spots_example(), Example(dim, [[40, 70]])]).predict(dim)
    )


@pytest.mark.parametrize("rgb", [False, True])
def test_from_a_sample_to_the_users_own_image(user, rgb):
    user.add(contributions.immunohistochemistry())
    user.open_dock()
    own = np.dstack([IMAGE] * 3) if rgb else IMAGE
    user.image = user.viewer.add_image(own)
    user.wait()
    user.mark("prototype", 20, 20)
    user.mark("counter-prototype", 50, 12)
    assert np.array_equal(user.labels, fit(Example(own, POINTS, CLASSES)).predict(own))
    assert user.state.annotations.style(1).name == "class 1"


def test_a_batch_runs_on_when_the_dock_is_closed(user, monkeypatch):
    said, release = [], threading.Event()
    monkeypatch.setattr("napari_mmnn._gui.controller.show_info", said.append)
    user.open_dock()
    results = []

    def work(job):
        release.wait()
        job.progress(1, 1)  # raises if the job was stopped
        return "finished"

    user.state.batch.submit(work, results.append)
    user.close_docks()
    release.set()
    user.until(lambda: not user.state.batch.job)
    assert results == ["finished"]
    assert "still running" in said[0]
