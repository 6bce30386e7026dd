"""A click samples the pixel under the cursor, and outputs lie exactly on the image."""

import numpy as np
import pytest
from reference import balanced_accuracy
from scenes import CLASSES, POINTS, spots, spots_example

from napari_mmnn import Example, fit
from napari_mmnn._gui.state import display

IMAGE, MASK = spots()
STACK = np.stack([spots(seed)[0] for seed in range(3)])
EXPECTED = fit(spots_example()).predict(IMAGE)
TRANSFORMS = [
    {"scale": (0.3, 0.3), "translate": (40, -7), "units": "um"},
    {"rotate": 35, "scale": (-2, 2)},
    {"shear": [0.4], "affine": [[0, 1.5, 3], [1, 0.2, -9], [0, 0, 1]]},
]


def clicked(user):
    return np.rint(user.state.annotations.image.points).tolist()


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_transformed_image(user, transform):
    image = user.start(**transform)
    assert clicked(user) == POINTS.tolist()
    assert np.array_equal(user.labels, EXPECTED)
    image.translate = (5, 5)
    user.press(user.dock.click.uncertainty)
    assert clicked(user) == POINTS.tolist()
    for name in ("segmentation", "uncertainty", "gold standard"):
        assert user.viewer.layers[name].data_to_world((7, 90)) == pytest.approx(
            image.data_to_world((7, 90))
        )


def test_the_users_own_layers_with_transforms_of_their_own(user):
    image = user.viewer.add_image(IMAGE, scale=(2, 2), translate=(10, 10))
    user.open_dock()
    for role, place in zip(("prototypes", "counter-prototypes"), POINTS, strict=True):
        layer = user.viewer.add_points(ndim=2, scale=(5, 3), rotate=20)
        layer.data = [layer.world_to_data(image.data_to_world(place))]
        user.use_layer(role, layer)
    user.wait()
    assert np.array_equal(user.labels, EXPECTED)
    fine = np.kron(MASK, np.ones((2, 2), np.uint8))[20:] * 255
    user.use_layer("gold standard", user.viewer.add_labels(fine, translate=(29.5, 9.5)))
    user.do(user.state.annotations.change, unpainted="background")
    user.wait()
    assert np.array_equal(
        user.labels,
        fit(
            spots_example(gold=np.where(np.indices(MASK.shape)[0] < 10, -1, MASK.astype(int)))
        ).predict(IMAGE),
    )


def test_layers_in_different_units(user, tmp_path):
    user.viewer.add_image(STACK, scale=(2, 0.5, 0.5), units="um", axis_labels=("z", "y", "x"))
    user.open_dock()
    for role, place in zip(("prototypes", "counter-prototypes"), POINTS, strict=True):
        user.use_layer(role, user.viewer.add_points([[2000, *(500 * place)]], units="nm"))
    user.wait()
    assert clicked(user) == [[1, 20, 20], [1, 50, 12]]
    user.do(user.state.view.go_to, (0, 2, 10, 30))
    assert user.viewer.dims.point == pytest.approx([4000, 5000, 15_000], abs=1)
    assert user.state.view.seen[1] == slice(2, 3)

    user.start_afresh()
    user.start(scale=(500, 500), translate=(1000, 0), units="nm")
    user.reopen(tmp_path / "p.mmnn")
    assert user.viewer.layers[0].data_to_world((2, 2)) == pytest.approx((2, 1))
    assert str(user.viewer.layers[0].units[0]) == "micrometer"


@pytest.mark.draws
def test_transposed_rolled_and_3d_display(user):
    user.image = user.viewer.add_image(STACK, scale=(3, 1, 1))
    page = user.open_dock().click
    assert "Say what the axes" in user.message
    user.choose(page.axes, "ZYX")
    user.viewer.dims.point = (3, 0, 0)
    user.viewer.dims.transpose()
    user.mark("prototype", 1, 20, 20)
    user.viewer.dims.order = (1, 0, 2)
    user.viewer.dims.point = (3, 50, 0)
    user.mark("counter-prototype", 2, 50, 12)
    assert clicked(user) == [[1, 20, 20], [2, 50, 12]]
    user.viewer.dims.ndisplay = 3
    user.viewer.layers["prototypes"].add([0, 40, 70])
    user.wait()
    example = Example(
        STACK, [[1, 20, 20], [0, 40, 70], [2, 50, 12]], [1, 1, 0], axes="ZYX", spacing=(3, 1, 1)
    )
    assert np.array_equal(user.labels, fit(example).predict(STACK, "ZYX"))


def test_a_plane_among_4d_layers_and_points_of_other_dimensions(user):
    user.viewer.add_labels(np.zeros((2, 3, 64, 96), int))
    user.start()
    assert np.array_equal(user.labels, EXPECTED)
    user.use_layer("prototypes", user.viewer.add_points([[1, 2, 20, 20]]))
    user.wait()
    assert clicked(user) == POINTS.tolist()

    stack = user.viewer.add_image(STACK, axis_labels=("t", "y", "x"))
    user.show_image(stack)
    user.viewer.dims.point = (0, 2, 0, 0)
    user.use_layer("prototypes", user.viewer.add_points([[40, 70]]))
    user.wait()
    user.viewer.dims.point = (0, 0, 0, 0)
    user.wait()
    assert clicked(user) == [[2, 40, 70]]


@pytest.mark.parametrize("layout", ["rgb", "layers", "apart", "CYX", "ZCYX"])
def test_every_way_of_showing_channels(user, layout):
    if layout == "rgb":
        user.image = user.viewer.add_image(np.moveaxis(STACK, 0, -1), rgb=True)
    elif layout == "layers":
        layers = user.viewer.add_image(STACK, channel_axis=0)
        user.image = layers[0]
    elif layout == "apart":
        user.image, *_ = [user.viewer.add_image(plane) for plane in STACK]
    else:
        user.image = user.viewer.add_image(STACK if layout == "CYX" else STACK[None], rgb=False)
    dock = user.open_dock()
    if layout == "apart":
        for index in (1, 2):
            user.set(dock.channel_layers[index], True)
    elif "Y" in layout:
        user.choose(dock.axes, layout)
    user.mark("prototype", 20, 20)
    user.mark("counter-prototype", 50, 12)
    model = fit(Example(STACK, POINTS, CLASSES, axes="CYX"))
    assert np.array_equal(user.model.weights[0], model.weights[0])
    assert (user.labels == model.predict(STACK, "CYX")).all()


def test_the_slice_on_screen_comes_first(user):
    series = np.stack([IMAGE] * 40)
    user.image = user.viewer.add_image(series, axis_labels=("t", "y", "x"))
    user.viewer.dims.point = (31, 0, 0)
    user.open_dock()
    user.mark("prototype", 20, 20)

    order, next_batch = [], display.next_tiles
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(display, "next_tiles", lambda *a: order.append(next_batch(*a)) or order[-1])
        user.mark("counter-prototype", 50, 12)
    assert [box[0].start for box in order[0][1]] == [31]
    assert (user.labels == user.labels[31]).all()
    assert balanced_accuracy(user.labels[0], MASK) > 0.97
