import numpy as np
import pytest
from reference import balanced_accuracy
from scenes import CLASSES, POINTS, bean_example, beans, spots, spots_example

from napari_mmnn import Example, MmnnError, fit, plot
from napari_mmnn._image.view import as_image
from napari_mmnn._inspection import clicks, uncertainty
from napari_mmnn._inspection.errors import error_map
from napari_mmnn._inspection.landscape import landscape
from napari_mmnn._model.prediction import Predictor


def contributions(image, points, classes):
    spec = fit(Example(image, points, classes)).spec
    return clicks.contributions(spec, clicks.image_sample(spec, as_image(image)))


def test_shares_are_the_pixels_that_each_click_wins():
    image, mask = spots()
    found = contributions(image, POINTS, CLASSES)
    assert [c.share for c in found] == pytest.approx([mask.mean(), 1 - mask.mean()], abs=0.03)
    assert [c.contradicts for c in found] == [None, None]


def test_only_the_mistaken_click_is_flagged():
    found = contributions(spots()[0], [*POINTS, [40, 70], [5, 50], [42, 66]], [1, 0, 1, 0, 0])
    assert [found[k].contradicts for k in (0, 1, 3)] == [None] * 3
    assert found[4].contradicts in (0, 2)


@pytest.mark.parametrize("preset", ["auto", "four-layer"])
def test_the_probe_agrees_with_the_images(preset):
    example = bean_example({(1, 1): 1, (2, 2): 1, (0, 0): 2})
    model = fit(example, preset)
    y, x = beans().spots[2][1]
    found = clicks.probe(Predictor(model.spec, example.view), (0, 0, y, x))
    assert (found.label, found.decider) == (2, 1)
    assert found.values == {
        name: response[y, x] for name, response in model.responses(example.image).items()
    }


def test_the_next_click_goes_to_an_object_between_the_classes():
    image = spots()[0]
    image[45:60, 35:50] += 62
    spec, view = fit(Example(image, POINTS, CLASSES)).spec, as_image(image)
    lead = uncertainty.typical_lead(spec, clicks.image_sample(spec, view))
    _, _, y, x = uncertainty.next_click(Predictor(spec, view), lead, view.to_grid(POINTS))
    assert 45 <= y < 60
    assert 35 <= x < 50


@pytest.mark.parametrize(
    "pair", [((3, 0, 0), (3, 0, 1)), ((1, 0, 0), (2, 1, 1)), ((3, 0, 0), (0, 1, 5))]
)
def test_a_landscape_is_the_accuracy_of_the_models_on_it(pair):
    example = bean_example({(1, 1): 1, (0, 0): 2}, beans().gold > 0)
    found = landscape(fit(example, "four-layer"), [example], pair, size=7)
    assert np.ptp(found.values) > 0.005
    for j, i in (0, 5), (6, 1), (2, 4):
        model, _ = found.model_at(found.across[i], found.down[j])
        assert [model.weights[k][n, m] for k, n, m in pair] == [found.across[i], found.down[j]]
        assert balanced_accuracy(model.predict(example.image), example.gold) == pytest.approx(
            found.values[j, i], abs=0.025
        )


def test_a_landscape_carries_the_trajectories():
    example = spots_example(gold=spots()[1])
    model = fit(example, "two-layer", optimiser="finite-differences", starts=3)
    found = landscape(model, [example], ((1, 0, 1), (1, 0, 0)), "objective", size=5)
    for path, run in zip(found.paths, model.trajectories, strict=True):
        assert np.array_equal(path, run.weights[:, ::-1])
    assert found.peak[0] <= 0 < found.peak[1]


def test_error_map():
    predicted, gold = np.array([0, 1, 0, 2, 1, 1]), np.array([0, 0, 1, 1, -1, 1])
    assert error_map(predicted, gold, one_class=False).tolist() == [0, 1, 2, 3, 0, 0]


@pytest.mark.parametrize(
    "kind", ["network", "curve", "landscape", "level-sets", "surface", "neurons", "errors"]
)
def test_plots_are_saved(kind, tmp_path):
    example = spots_example(gold=spots()[1])
    figure = plot(fit(example, "two-layer"), kind, tmp_path / "plot.png", example=example)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert figure.axes[0].has_data()


def test_the_diagram_shows_size_by_width_and_sign_by_colour(tmp_path):
    model = fit(spots_example(), "two-layer", weights={2: [[0.2, -0.9]]})
    edges = plot(model, "network", tmp_path / "plot.svg").axes[0].collections[1]
    (thin, thick), (positive, negative) = edges.get_linewidths(), edges.get_colors()
    assert thick > 3 * thin
    assert positive[2] > positive[0]
    assert negative[0] > negative[2]
    assert "<svg" in (tmp_path / "plot.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("pie", {}, "Choose a plot"),
        ("curve", {}, "not trained in steps"),
        ("neurons", {}, "needs an image"),
        ("errors", {"example": spots_example()}, "needs a gold standard"),
        (
            "landscape",
            {"example": spots_example(), "weights": [(2, 1, 1), (2, 1, 9)]},
            "no weight at layer 2, neuron 1, input 9",
        ),
        ("network", {"path": "plot.gif"}, r"\.png or \.svg"),
    ],
)
def test_bad_plots(kind, options, message):
    with pytest.raises(MmnnError, match=message):
        plot(fit(spots_example()), kind, **options)
