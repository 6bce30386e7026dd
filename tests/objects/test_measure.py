import numpy as np
import pytest
from scenes import spots, spots_example

from napari_mmnn import MmnnError, fit


@pytest.fixture(scope="module")
def model():
    return fit(spots_example())


def test_sizes_places_and_intensities(model):
    image, labels = np.arange(200).reshape(10, 20), np.zeros((10, 20), int)
    labels[1:3, 2:5], labels[6:9, 10] = 1, 7
    ids, table = model.measure(image, labels=labels, spacing=(0.5, 0.25))
    assert np.array_equal(ids, np.select([labels == 1, labels == 7], [1, 2]))
    assert table.iloc[:, :9].to_dict("list") == {
        "object": [1, 2],
        "class": [1, 7],
        "class name": ["class 1", "class 7"],
        "pixels": [6, 3],
        "area (unit²)": [0.75, 0.375],
        "y (px)": [1.5, 7],
        "x (px)": [3, 10],
        "mean intensity": [33, 150],
        "total intensity": [198, 450],
    }


def test_dropping_filling_and_splitting(model):
    y, x = np.indices((50, 100))
    labels = (
        (np.hypot(y - 25, x - 15) < 11)
        | (np.hypot(y - 25, x - 33) < 11)
        | (np.hypot((y - 25) * 2, x - 75) < 18)
    )
    labels[25, 75], labels[2, 2] = False, True

    def sizes(**settings):
        return model.with_objects(**settings).measure(y, labels=labels)[1]["pixels"].tolist()

    speck, pair, oval = sizes()
    assert sizes(min_size=2, fill_holes=True) == [pair, oval + 1]
    parts = sorted(sizes(fill_holes=True, split=True))
    assert parts == [
        speck,
        pytest.approx(pair / 2, abs=10),
        pytest.approx(pair / 2, abs=10),
        oval + 1,
    ]


def test_time_points_are_separate_and_slices_are_not(model):
    stack = np.stack([spots()[1]] * 3)
    ids, table = model.measure(stack, "TYX", labels=stack)
    assert table["t"].tolist() == [0, 0, 1, 1, 2, 2]
    assert ids[2].max() == 6
    _, table = model.measure(stack, "ZYX", labels=stack, spacing=(2, 1, 1))
    assert table["volume (unit³)"].sum() == 2 * stack.sum()
    assert len(table) == 2


def test_no_objects_is_an_empty_table(model):
    ids, table = model.with_objects(split=True).measure(np.full((20, 20), 50, np.uint8))
    assert not ids.any()
    assert (len(table), "pixels" in table) == (0, True)


def test_bad_settings(model):
    with pytest.raises(MmnnError, match="min_size"):
        model.with_objects(min_size=-1)


def test_no_volume_is_given_without_the_distance_between_slices():
    stack = np.stack([spots()[0]] * 2)
    model = fit(spots_example())
    assert "volume (unit³)" in model.measure(stack, "ZYX", spacing=(3, 1, 1))[1]
    assert "volume (unit³)" not in model.measure(stack, "ZYX", spacing={"Y": 1, "X": 1})[1]
