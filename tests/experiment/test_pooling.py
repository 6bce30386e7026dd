"""objects.csv, images.csv and groups.csv, against pandas, SciPy and values worked by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from napari_mmnn._experiment import groups
from napari_mmnn._experiment.measurements import percentiles
from napari_mmnn._experiment.object_tables import object_columns, write_objects
from napari_mmnn._experiment.results import Experiment, ImageResult
from napari_mmnn._experiment.summary_tables import write_groups, write_images
from napari_mmnn._io.tables import write_table


@pytest.fixture
def image(tmp_path):
    """Makes the result of an image of 1,000 pixels, whose objects have the given sizes."""
    numbers = iter(range(10_000))

    def make(sizes, fields, frames=1, interval=None, names=("cell",), **columns):
        title = f"image {next(numbers):03}"
        table = pd.DataFrame({"object": np.arange(len(sizes)) + 1, "class": 1, "pixels": sizes})
        table = table.assign(**columns)
        write_table(path := tmp_path / f"{title}.csv", table)
        areas = []
        for t in range(frames):
            for class_id, name in enumerate(names, 1):
                chosen = (table["class"] == class_id) & (table.get("t", 0) == t)
                pixels = int(table["pixels"][chosen].sum())
                row = {"region": 1, "t": t, "class": class_id, "class name": name}
                areas.append(row | {"pixels": pixels, "fraction": pixels / 1000})
        tables = {"areas": areas, "counts": areas}
        return ImageResult(title, fields, frames, interval, tables, path, {"doubtful": False})

    return make


@pytest.fixture
def pooled(tmp_path):
    def pool(images, *group_by):
        experiment = Experiment(images, group_by)
        columns = object_columns(experiment)
        summary = groups.summarise(experiment, columns)
        paths = [tmp_path / f"{name}.csv" for name in ("objects", "images", "groups")]
        write_objects(experiment, columns, paths[0])
        write_images(summary, paths[1])
        write_groups(summary, paths[2])
        return [pd.read_csv(path) for path in paths]

    return pool


def rows_of(by_group, measurement):
    return by_group[by_group["measurement"] == measurement]


@pytest.mark.parametrize("seed", range(4))
def test_the_three_tables_agree(seed, image, pooled):
    rng = np.random.default_rng(seed)
    images = []
    for well in range(1, 8):
        for site in range(rng.integers(1, 4)):
            count = rng.integers(1, 12)
            ratios = np.where(rng.random(count) < 0.2, np.nan, rng.random(count))
            fields = {"well": f"B{well:02}", "site": str(site), "drug": "ab"[well % 2]}
            images.append(image(rng.integers(5, 50, count), fields, ratio=ratios))
    objects, by_image, by_group = pooled(images, "drug")

    of_image = objects.groupby("image")
    assert by_image["objects"].tolist() == of_image.size().tolist()
    assert np.allclose(by_image["mean of ratio"], of_image["ratio"].mean(), equal_nan=True)
    assert np.allclose(by_image["median of pixels"], of_image["pixels"].median())
    assert np.allclose(by_image["fraction of the area"], of_image["pixels"].sum() / 1000)
    for drug, members in objects.groupby("drug"):
        medians = members.groupby("well")["ratio"].median().dropna()
        (row,) = rows_of(by_group, "median of ratio").query(f"drug == {drug!r}").itertuples()
        interval = stats.ttest_1samp(medians, 0).confidence_interval()
        assert (row.mean, row.low, row.high) == pytest.approx((medians.mean(), *interval))
        assert (row.n, row.unit, row.objects) == (len(medians), "well", len(members))
        assert row.images == members["image"].nunique()


def test_the_image_is_the_unit_however_many_cells_it_has(image, pooled):
    images = [image([10] * 90, {}), image([20], {}), image([], {})]
    _, by_image, by_group = pooled(images)
    assert by_image["objects"].tolist() == [90, 1, 0]
    (row,) = rows_of(by_group, "mean of pixels").itertuples()
    assert (row.group, row.mean, row.n, row.unit) == ("all images", 15, 2, "image")
    assert row.high == pytest.approx(15 + 12.7062 * 5, abs=1e-3)  # t(0.975, 1) from a table
    assert rows_of(by_group, "objects")["mean"].item() == pytest.approx(91 / 3)


def test_a_well_that_lacks_a_site_keeps_its_count_and_plates_stay_apart(image, pooled):
    wells = [("1", "A1"), ("1", "a-01"), ("2", "A01")]
    images = [image([9] * 4, {"Plate": plate, "Well": well}) for plate, well in wells]
    (row,) = rows_of(pooled(images)[2], "objects").itertuples()
    assert (row.mean, row.sd, row.n, row.images, row.objects) == (4, 0, 2, 3, 12)


def test_one_image_gives_no_interval(image, pooled):
    (row,) = rows_of(pooled([image([5, 7], {})])[2], "mean of pixels").itertuples()
    assert row.mean == 6
    assert np.isnan([row.low, row.high, row.sd]).all()


def test_classes_are_summed_up_apart(image, pooled):
    columns = {"class": [1, 2, 2], "length (px)": [30, 1, 2]}
    _, by_image, _ = pooled([image([100, 4, 6], {}, names=("nuclei", "foci"), **columns)])
    expected = {"objects": 3, "foci: objects": 2, "foci: mean of pixels": 5}
    expected |= {"nuclei: mean of pixels": 100, "foci: total of length (px)": 3}
    assert by_image.loc[0, list(expected)].to_dict() == expected


@pytest.mark.parametrize(
    ("intervals", "times", "n"),
    [((30, 30.2), [0, 30.1, 60.2], [2, 2, 2]), ((30, 60), [0, 30, 60, 120], [2, 1, 2, 1])],
)
def test_movies_are_matched_in_their_own_time(intervals, times, n, image, pooled):
    images = [image([5, 6, 7], {}, 3, interval, t=[0, 2, 2]) for interval in intervals]
    objects, by_image, by_group = pooled(images)
    assert objects["time (s)"].tolist()[:3] == [0, 60, 60]
    assert by_image["objects"].tolist() == [1, 0, 2] * 2
    assert by_image["time (s)"].tolist()[3:] == [0, intervals[1], 2 * intervals[1]]
    assert rows_of(by_group, "objects")[["time (s)", "n"]].T.to_numpy().tolist() == [times, n]


def test_text_stays_text_and_columns_may_differ(image, pooled):
    note = 'two\r\nlines, "quoted"'
    fields = {"class": "=1+1", "log dose": "-7.5"}
    images = [image([5], fields, note=note), image([6], fields, area=1.5, note=",")]
    objects, by_image, _ = pooled(images, "log dose")
    assert objects["note"].tolist() == [note, ","]
    assert objects["class (metadata)"].tolist() == ["'=1+1"] * 2
    assert objects["log dose"].tolist() == [-7.5] * 2
    assert np.allclose(objects["area"], [np.nan, 1.5], equal_nan=True)
    assert np.allclose(by_image["mean of area"], [np.nan, 1.5], equal_nan=True)


def test_groups_are_in_the_order_of_a_figure(image, pooled):
    order = ["DMSO", "50 nM", "1 µM", "10 µM", "day 2", "day 10", ""]
    _, _, by_group = pooled([image([5], {"dose": dose}) for dose in sorted(order)], "dose")
    assert rows_of(by_group, "objects")["dose"].fillna("").tolist() == order


def test_the_sample_behind_a_box_is_fair_to_early_and_late_images(image, monkeypatch):
    monkeypatch.setattr(groups, "_MOST_SAMPLED", 1000)
    images = [image(np.arange(300) + 300 * k, {}) for k in range(10)]
    (group,) = groups.summarise(Experiment(images), ["pixels"]).groups
    assert group.is_sampled
    assert np.allclose(group.spread[1][:, 0], [150, 750, 1500, 2250, 2850], atol=150)


def test_percentiles_are_those_of_numpy():
    values = np.random.default_rng(0).normal(size=(14, 5))
    values[values > 0.8] = np.nan
    assert np.allclose(percentiles(values, [5, 50]), np.nanpercentile(values, [5, 50], axis=0))
