import numpy as np
import pytest
from object_scenes import blobs, discs
from scenes import spots, spots_example
from scipy import ndimage as ndi
from skimage.measure import regionprops

from napari_mmnn import MmnnError, MmnnWarning, fit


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


def test_shapes_and_intensities_agree_with_scikit_image(model):
    labels = blobs((90, 120), 0, sigma=3) == 1
    image = np.random.default_rng(0).integers(0, 60_000, (90, 120, 2)).astype(np.uint16)
    ids, table = model.measure(image, "YXC", labels=labels, spacing=(0.5, 0.5))
    names = {
        "area (unit²)": lambda one: one.area,
        "y (unit)": lambda one: one.centroid[0],
        "equivalent diameter (unit)": lambda one: one.equivalent_diameter_area,
        "major axis (unit)": lambda one: one.axis_major_length,
        "minor axis (unit)": lambda one: one.axis_minor_length,
        "eccentricity": lambda one: one.eccentricity,
        "mean intensity c1": lambda one: one.intensity_mean[1],
        "sd intensity c1": lambda one: one.image_intensity[one.image, 1].std(),
        "min intensity c0": lambda one: one.intensity_min[0],
        "max intensity c0": lambda one: one.intensity_max[0],
    }
    found = regionprops(ids, image, spacing=(0.5, 0.5))
    assert len(found) > 10
    for name, of in names.items():
        assert table[name].tolist() == pytest.approx(list(map(of, found)), abs=1e-6), name
    inner = ndi.binary_erosion(np.ones_like(labels))
    assert set(table["object"][table["touches border"]]) == set(ids[~inner]) - {0}
    kept = model.with_objects(exclude_border=True).measure(image, "YXC", labels=labels)[1]
    assert kept["pixels"].tolist() == table["pixels"][~table["touches border"]].tolist()


def test_an_ellipse_in_oblong_pixels_has_its_true_shape(model):
    y, x = (np.indices((100, 200)) - np.reshape([50, 100], (2, 1, 1))) * [[[1]], [[0.5]]]
    turn = np.radians(30)
    along, across = x * np.cos(turn) - y * np.sin(turn), x * np.sin(turn) + y * np.cos(turn)
    labels = np.hypot(along / 40, across / 20) < 1
    row = model.measure(y, labels=labels, spacing=(1, 0.5))[1].iloc[0]
    perimeter = np.pi * (180 - np.sqrt(140 * 100))  # Ramanujan's
    expected = {
        "major axis (unit)": 80,
        "minor axis (unit)": 40,
        "Feret diameter (unit)": 80,
        "perimeter (unit)": perimeter,
        "solidity": 1,
        "orientation (degrees)": 30,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=0.025)
    assert row["circularity"] == pytest.approx(4 * np.pi**2 * 800 / perimeter**2, rel=0.05)


def test_a_ball_in_thick_slices_has_its_true_shape(model):
    labels = discs([(30, 30, 30)], 24, (60, 60, 60))[::3]
    row = model.measure(labels, "ZYX", labels=labels, spacing=(3, 1, 1))[1].iloc[0]
    expected = {
        "volume (unit³)": 4 / 3 * np.pi * 24**3,
        "surface area (unit²)": 4 * np.pi * 24**2,
        "sphericity": 1,
        "z (unit)": 30,
        **{f"{name} axis (unit)": 48 for name in ("major", "middle", "minor")},
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=0.02)


def test_limits_on_any_column_choose_the_objects(model):
    labels = discs([(15, 15), (15, 45), (45, 15)], [4, 8, 12])
    limits = {"pixels": (100, None), "mean intensity": (None, 2.5)}
    table = model.with_objects(limits=limits).measure(labels, labels=labels > 0)[1]
    assert table["x (px)"].tolist() == [45]
    with pytest.raises(MmnnError, match="not measured in this image"):
        model.with_objects(limits={"area (µm²)": (1, 2)}).measure(labels, labels=labels > 0)


def test_the_least_size_follows_the_pixel_size():
    model = fit(spots_example(spacing=(0.5, 0.5))).with_objects(min_size=200)
    with pytest.warns(MmnnWarning, match="resampled"):
        table = model.measure(spots()[0][::2, ::2], spacing=(1, 1))[1]
    assert table["pixels"].tolist() == pytest.approx([np.pi * 5.5**2, np.pi * 6.5**2], rel=0.2)
