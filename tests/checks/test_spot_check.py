"""Spot checks whose answers are simulated from a known mask."""

import json
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scenes import spots, spots_example
from scipy import ndimage as ndi

from napari_mmnn import Example, MmnnError, MmnnWarning, fit, load
from napari_mmnn._analysis.spot_check import Subject, start_check
from napari_mmnn._checks.pixels.checker import SpotChecker
from napari_mmnn._checks.pixels.curves import Curves, positions
from napari_mmnn._checks.pixels.record import CheckRecord
from napari_mmnn._checks.pixels.sample import gathered, tile_sample
from napari_mmnn._image.view import Image, as_image


@pytest.fixture(scope="module")
def model():
    return fit(spots_example())


def field(seed=0, shape=(128, 160)):
    """Smooth hills with no edges, so that clicks cannot tell where a class ends."""
    hills = ndi.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 5)
    return (hills / hills.std()).astype(np.float32)


def clicked(image, levels, classes):
    points = [np.unravel_index(np.abs(image - level).argmin(), image.shape) for level in levels]
    return fit(Example(image, points, classes))


def simulated(truth):
    return lambda point: truth[point]


def answered(checker, truths, count):
    for _ in range(count):
        checker.answer(truths[checker.question.image][checker.question.point])
    return checker


def holds(row, true):
    """With half as much room again: a right interval misses once in twenty times."""
    room = (row["high"] - row["low"]) / 4
    return row["low"] - room <= true <= row["high"] + room


@pytest.mark.parametrize("noise", [0.3, 100], ids=["telling scores", "useless scores"])
def test_the_interval_holds_nearly_always(noise):
    box, held, errors = (slice(0, 1), slice(0, 1), slice(0, 30), slice(0, 30)), 0, []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        scores = np.stack([np.zeros((1, 1, 30, 30)), rng.normal(-1, size=(1, 1, 30, 30))])
        noisy = rng.normal(scores[1, 0, 0], noise)
        truth = noisy > np.quantile(noisy, rng.uniform(0.5, 0.9))
        sample = tile_sample(0, box, scores, [(box, np.ones((1, 1, 30, 30), int))], None, rng)
        about = {"names": {0: "a", 1: "b"}, "images": [{"axes": "YX", "regions": {1: "all"}}]}
        checker = SpotChecker(CheckRecord.of_sample(sample, seed=seed, **about))
        row = answered(checker, [truth], 30).table().iloc[1]
        held += row["low"] <= truth.mean() <= row["high"]
        errors.append([row["fraction"] - truth.mean(), row["high"] - row["low"]])
    assert held >= 10
    error, width = np.abs(errors).mean(axis=0)
    assert width < 8 * error  # a normal error's 95 % interval is 5 times its mean size


def test_a_wrong_area_is_corrected_and_the_model_learns(tmp_path):
    image = field()
    truth, model = image > 1.2, clicked(image, [1.4, -1.5], [1, 0])
    check = model.spot_check(image, simulated(truth))
    row = check.areas.iloc[1]
    assert row["unchecked fraction"] == model.predict(image).mean() > 2 * truth.mean()
    assert holds(row, truth.mean()) and row["high"] < 0.7 * row["unchecked fraction"]
    assert row["fraction"] == pytest.approx(truth.mean(), rel=0.4)
    assert check.areas["fraction"].sum() == pytest.approx(1)
    assert len({point for point, _ in check.answers}) == 50

    check.model.save(tmp_path / "model.json")
    better = load(tmp_path / "model.json")
    for one in image, field(1):
        after, before = ((m.predict(one) != (one > 1.2)).mean() for m in (better, model))
        assert after < before / 2


def test_several_classes_relative_to_two_of_them():
    image = field()
    truth = np.digitize(image, [-0.3, 1])
    model = clicked(image, [-1.5, 0.5, 2], [0, 1, 2])
    table = model.spot_check(image, simulated(truth), relative_to=[1, 2]).areas
    for k in range(3):
        assert holds(table.iloc[k], (truth == k).sum() / (truth > 0).sum())
    assert table["fraction"][1:].sum() == pytest.approx(1)
    assert set(table["relative to"]) == {"class 1 + class 2"}


def test_volumes_for_each_region_and_time_point(model):
    image, mask = spots()
    stack, truth = (np.stack([[one] * 2, [one[::-1, ::-1]] * 2], axis=1) for one in (image, mask))
    regions = np.where(np.arange(96) < 48, 4, 9) * (np.arange(64) > 3)[:, None]
    view = Image(stack, "ZTYX", {"Z": 2, "Y": 0.5, "X": 0.5}, "µm")
    check = model.spot_check(view, simulated(truth), regions=regions, count=30)
    assert all(regions[point[2:]] for point, _ in check.answers)
    plain = model.areas(view, regions=regions)
    assert check.areas["unchecked fraction"].tolist() == plain["fraction"].tolist()
    for row in check.areas.to_dict("records"):
        inside = truth[:, row["t"], regions == row["region"]] == row["class"]
        assert holds(row, inside.mean())
        for word, fraction in ("", "fraction"), (" low", "low"), (" high", "high"):
            assert row[f"volume{word} (µm³)"] == pytest.approx(
                row[fraction] * inside.size / 2, 1e-4
            )
    assert check.pooled["region name"].tolist() == ["region 4"] * 2 + ["region 9"] * 2
    assert holds(check.pooled.iloc[3], truth[..., regions == 9].mean())


def test_an_absent_class_may_be_zero(model):
    blank = np.clip(spots()[0], 0, 60)
    table = model.spot_check(blank, lambda _: 0, count=20).areas
    assert (table["low"][1], table["high"][0]) == (0, 1)
    assert table["high"][1] < 0.02
    table = model.spot_check(blank, lambda _: 0, count=20, relative_to=1).areas
    assert table[["fraction", "low", "high"]].isna().all(axis=None)


def test_a_network_of_the_paper_gets_a_better_bias():
    image = field()
    points = [np.unravel_index(np.abs(image - level).argmin(), image.shape) for level in (2, -1)]
    model, truth = fit(Example(image, points, [1, 0]), "two-layer"), image > 1.4
    better = model.spot_check(image, simulated(truth)).model
    assert (better.predict(image) != truth).mean() < (model.predict(image) != truth).mean() / 2


def test_missing_pixels_are_never_asked_about(model):
    image, mask = spots()
    image = np.where(np.arange(96) < 48, image, np.nan)
    checker = answered(start_check(model.spec, [Subject(as_image(image))]), [mask], 20)
    assert max(question.point[1] for question, _ in checker.answers) < 48
    assert holds(checker.table().iloc[1], mask[:, :48].mean())
    assert "3,072 of 6,144 pixels are missing" in checker.warnings()[0]
    with pytest.raises(MmnnError, match="no pixel to check"):
        start_check(model.spec, [Subject(as_image(image * np.nan))])


def test_corrections_by_hand_are_the_starting_point(model):
    image, mask = spots()
    truth = mask * (np.arange(96) < 48)
    labels = model.predict(image) * (np.arange(96) < 48)
    row = model.spot_check(image, simulated(truth), labels=labels, count=30).areas.iloc[1]
    assert row["unchecked fraction"] == labels.mean()
    assert holds(row, truth.mean()) and row["high"] < mask.mean()
    with pytest.raises(MmnnError, match="class 5, which the model does not know"):
        model.spot_check(image, simulated(truth), labels=labels * 5)


def test_tiles_and_workers_draw_what_memory_draws(model):
    image = np.tile(spots()[0], (1, 12))

    def elsewhere(work, items, progress):
        return [pickle.loads(pickle.dumps(work))(item) for item in items]

    whole = start_check(model.spec, [Subject(as_image(image))]).record
    lazy = Subject(as_image(da.from_array(image, 100)))
    assert start_check(model.spec, [lazy], run=elsewhere).record.model_dump() == whole.model_dump()
    assert whole.weights[whole.scores[:, 1] > 0].sum() == model.predict(image).sum()


def test_a_check_is_saved_taken_back_and_carried_on(model):
    image, mask = spots()
    checker = answered(start_check(model.spec, [Subject(as_image(image))]), [mask], 5)
    question = checker.question
    checker.answer(None)
    assert checker.question != question
    again = SpotChecker(CheckRecord.checked(json.loads(checker.record.model_dump_json())))
    assert (again.question, again.answers) == (checker.question, checker.answers)
    pd.testing.assert_frame_equal(again.table(), checker.table())
    again.take_back()
    assert again.question == question


def test_a_check_of_the_first_format_opens():
    saved = json.loads((Path(__file__).parents[1] / "saved" / "check-v1.json").read_text("utf-8"))
    checker = SpotChecker(CheckRecord.checked(saved))
    assert len(checker.answers) == 20
    assert holds(checker.table().iloc[1], spots()[1][14:26, :12].mean())
    for damage in {"weights": [1]}, {"answers": [{"row": 999, "class_id": 1}]}, {"reference": [7]}:
        with pytest.raises(MmnnError, match="should"):
            CheckRecord.checked(saved | damage)


def test_few_or_unsure_answers_are_warned_of(model):
    image, _ = spots()
    replies = iter([1, "background", None, None, None])

    def impatient(_):
        for reply in replies:
            return reply
        raise KeyboardInterrupt

    with pytest.warns(MmnnWarning) as caught:
        check = model.spot_check(image, impatient)
    assert [given for _, given in check.answers] == [1, 0, None, None, None]
    assert [str(warning.message)[:14] for warning in caught] == ["Only 2 pixel(s", "3 of 5 answers"]


def test_a_region_whose_every_pixel_was_answered_is_known_exactly(model):
    image, mask = spots()
    regions = np.zeros(mask.shape, int)
    regions[20, 26:36] = 1
    truth = np.arange(96) % 5 == np.zeros((64, 1))
    check = model.spot_check(image, simulated(truth), regions=regions)
    assert len(check.answers) == 10
    assert check.areas.loc[1, ["low", "fraction", "high"]].tolist() == pytest.approx([0.2] * 3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ask": lambda _: 2}, "answer 2 is no class"),
        ({"ask": lambda _: 0.5}, "answer 0.5 is no class"),
        ({"ask": "YX"}, "must be a function"),
        ({"count": 0}, "count 0"),
        ({"seed": -1}, "seed -1"),
        ({"relative_to": "tissue"}, "no class 'tissue'"),
    ],
)
def test_bad_input_is_refused(model, given, message):
    with pytest.raises(MmnnError, match=message):
        model.spot_check(spots()[0], **{"ask": lambda _: 0} | given)


def test_the_sample_stands_for_a_rare_class_that_the_model_misses():
    rng = np.random.default_rng(0)
    scores = np.stack([np.zeros((40, 1, 100, 100)), -rng.random((40, 1, 100, 100))])
    boxes = [(slice(0, 1), slice(z, z + 1), slice(0, 100), slice(0, 100)) for z in range(40)]
    parts = (
        tile_sample(0, box, scores[:, [z]], [(box, np.ones((1, 1, 100, 100), int))], None, rng)
        for z, box in enumerate(boxes)
    )
    sample = gathered(parts, rng)
    assert len(sample.weights) <= 6000 and sample.weights.sum() == 400_000
    assert (scores[1, :, 0][tuple(sample.places[:, 1:].T)] == sample.scores[:, 1]).all()
    rare = sample.weights[sample.scores[:, 1] > -0.0005].sum()
    assert rare == pytest.approx((scores[1] > -0.0005).sum(), rel=0.1)


def test_the_posterior_equals_the_prior_weighted_by_the_answers(model):
    image, mask = spots()
    record = answered(start_check(model.spec, [Subject(as_image(image))]), [mask], 6).record
    at, (rows, given), rng = positions(record.sample), record.answered(), np.random.default_rng(0)
    curves, merged = Curves(at, rows, given), at.binned()

    def fractions(parameters):
        return curves.probabilities(parameters, merged, rng)[1] @ merged.weights / mask.size

    prior = rng.standard_normal((20_000, curves.size))
    likely = curves.probabilities(prior, at.take(rows), rng)[given, :, np.arange(6)].prod(axis=0)
    levels = [0.025, 0.5, 0.975]
    expected = np.quantile(fractions(prior), levels, weights=likely, method="inverted_cdf")
    assert np.quantile(fractions(curves.draws(3000, rng)), levels) == pytest.approx(expected, 0.1)
