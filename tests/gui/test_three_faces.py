"""Python, the command line and the dock give the same tables and the same warnings."""

import shlex
import warnings

import numpy as np
import pandas as pd
import tifffile
from object_scenes import clicks_on, discs, picture, scattered

from napari_mmnn import Example, fit, load, read
from napari_mmnn._areas.regions import Shape
from napari_mmnn._notices import NoticeKind, texts

SHAPE = (96, 128)


def write_scene(path, seed, channels, pixel_size, gain=1, missing=False):
    """Synthetic touching discs in two channels. Gives their ids."""
    ids = discs(scattered(seed, SHAPE, 14, 22), 8, SHAPE)
    pixels = np.stack([picture(ids > 0, seed), picture(ids % 2, seed + 1)]) * np.float32(gain)
    if missing:
        pixels[:, 40:44, 60:70] = np.nan
    metadata = {"axes": "CYX", "Channel": {"Name": channels}}
    metadata |= {"PhysicalSizeX": pixel_size, "PhysicalSizeY": pixel_size}
    tifffile.imwrite(path, pixels, ome=True, metadata=metadata)
    return ids


def random_model(rng, folder):
    ids = write_scene(folder / "train.ome.tif", 0, ["DAPI", "GFP"], 0.5)
    image = read(folder / "train.ome.tif")
    points, classes = clicks_on(ids, np.asarray(image.data)[0])
    model = fit(Example(image, points, classes), objects=bool(rng.integers(2)))
    return model.with_objects(
        min_size=int(rng.choice([0, 10, 150])),
        fill_holes=bool(rng.integers(2)),
        exclude_border=bool(rng.integers(2)),
    )


def with_warnings(method, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = method(*arguments, **options)
    return result, [str(warning.message) for warning in caught]


def assert_same(table, expected):
    """A batch's tables have more columns, such as the image's name."""
    table = table[list(expected.columns)].reset_index(drop=True)
    pd.testing.assert_frame_equal(table, expected.reset_index(drop=True), check_dtype=False)


def check_random_case(user, mmnn, folder, seed):
    """Gives the kinds of warning that came up."""
    rng = np.random.default_rng(seed)
    random_model(rng, folder).save(folder / "model.mmnn.json")
    path = folder / "image.ome.tif"
    ids = write_scene(
        path,
        seed + 10,
        channels=[["Cy5", "RFP"], ["DAPI", "GFP"]][seed % 2],
        pixel_size=rng.choice([0.5, 0.5, 0.4]),
        gain=rng.choice([1, 1, 1.3, 16]),
        missing=seed % 3 == 0,
    )
    top, left = rng.integers(0, 30, 2)
    corners = np.add([(0, 0), (0, 90), (60, 90), (60, 0)], (top + 0.5, left + 0.5))
    regions = {"region 1": corners} if rng.integers(2) else None
    instances = np.where(ids <= 12, ids, 0) if seed % 4 == 3 else None

    model, image = load(folder / "model.mmnn.json"), read(path)
    areas, area_warnings = with_warnings(model.areas, image, regions=regions)
    (_, objects), object_warnings = with_warnings(
        model.measure, image, regions=regions, instances=instances
    )

    state = user.state
    user.start_afresh()
    user.do(state.files.open_image, path)
    user.image = user.viewer.layers[0]
    user.do(state.files.open, folder / "model.mmnn.json")
    if regions:
        shapes = (Shape(name="region 1", vertices=corners),)
        user.do(state.annotations.put, {}, regions=shapes)
    if instances is not None:
        user.use_layer("given objects", user.viewer.add_labels(instances, scale=user.image.scale))
    user.do(state.measure)
    user.do(state.count)
    counted = state.counting.value
    assert_same(state.areas.value.table, areas)
    assert_same(counted.table, objects)
    assert list(state.areas.value.warnings) == area_warnings
    assert texts(counted.warnings) == object_warnings
    remarks = user.tab("Count").remarks.value
    assert all(text in remarks for text in [*object_warnings, *texts(counted.notes)])

    command = user.do(state.files.command, folder / "project.mmnn")
    status, printed = mmnn(*shlex.split(command)[1:])
    results = folder / "project-results"
    assert status == 0, printed
    assert_same(pd.read_csv(results / "areas.csv"), areas)
    assert_same(pd.read_csv(results / "counts.csv"), counted.counts)
    assert_same(pd.read_csv(next(results.glob("image*_objects.csv"))), objects)
    # Missing pixels are told once for both tables.
    further = [w for w in counted.warnings if w.kind != NoticeKind.MISSING_PIXELS]
    expected = {*area_warnings, *texts(further)}
    reasons = pd.read_csv(results / "doubts.csv") if expected else None
    if expected:
        assert set(reasons[reasons["kind"] == "input"]["reason"]) == expected
    else:
        assert "Warning" not in printed
    assert all(text in printed for text in texts(counted.notes))
    return {warning.kind for warning in counted.warnings}


def test_random_images_marks_and_settings_give_the_same_results(user, mmnn, tmp_path):
    user.open_dock()
    user.state.warming.join(600)  # numba swaps the filters of warnings while it compiles
    kinds = set()
    for seed in range(6):
        folder = tmp_path / f"case {seed}"
        folder.mkdir()
        kinds |= check_random_case(user, mmnn, folder, seed)
    assert kinds >= {NoticeKind.CHANNELS, NoticeKind.MISSING_PIXELS, NoticeKind.PIXEL_SIZE}
