import numpy as np
import pytest
import reference
from reference import balanced_accuracy
from scenes import bean_example, beans, spots, spots_example

from napari_mmnn import fit
from napari_mmnn._training.paper.thresholds import best_cut

OPTIMISERS = ["backpropagation", "finite-differences", "annealing"]


def poor_clicks():
    return bean_example({(1, 1): 1, (0, 0): 2}, beans().gold > 0)


@pytest.mark.parametrize("objective", ["A", "balanced"])
def test_the_papers_ascent_as_written(objective):
    image, mask = spots()
    model = fit(
        spots_example(gold=mask),
        "two-layer",
        optimiser="finite-differences",
        objective=objective,
        subsample=1,
        slope=20,
        strictness=1,
    )
    first = np.stack(list(model.responses(image).values())[:2], -1)
    total = np.sum if objective == "A" else np.mean

    def measure(w):
        output = 1 / (1 + np.exp(-20 * reference.similarity(first, w)))
        return total(output[mask == 1]) - total(output[mask == 0])

    runs = model.trajectories
    assert len(runs) == 10
    assert max(len(run.weights) for run in runs) == 31
    assert runs[0].weights[0].tolist() == [1, -1]
    for run in runs:
        start = run.weights[0]
        slope = np.array([measure(start + nudge) - measure(start) for nudge in 0.01 * np.eye(2)])
        assert run.objective[0] == pytest.approx(measure(start), rel=1e-3, abs=1e-5)
        assert run.weights[1] == pytest.approx(
            start + 0.05 * slope / np.linalg.norm(slope), abs=2e-3
        )
    assert measure(model.weights[1][0]) == pytest.approx(
        max(run.objective.max() for run in runs), rel=1e-3
    )


def test_an_ascent_stops_when_little_changes():
    model = fit(
        poor_clicks(), "four-layer", optimiser="finite-differences", tolerance=0.5, starts=3
    )
    assert [len(run.weights) for run in model.trajectories] == [2, 2, 2]


@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_training_helps_and_a_seed_repeats_it(optimiser):
    example = bean_example({(2, 1): 1, (1, 0): 1, (0, 0): 1}, beans().gold == 2)
    muddled = {2: [[0.01, 1, 0.01], [0.01, 0.5, 0.01]]}  # it hears little but the bean
    first, again, other = (
        fit(example, "four-layer", seed, optimiser=optimiser, starts=2, steps=30, weights=muddled)
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first.weights[1], again.weights[1])
    assert not np.array_equal(first.trajectories[1].weights[0], other.trajectories[1].weights[0])
    untrained = fit(example, "four-layer", 1, optimiser="none", weights=muddled)
    before, after = (
        balanced_accuracy(m.predict(example.image), example.gold) for m in (untrained, first)
    )
    assert after > before + 0.01


@pytest.mark.parametrize("optimiser", OPTIMISERS[:2])
@pytest.mark.parametrize("seed", range(3))
def test_wild_training_is_never_worse_than_none(optimiser, seed):
    image, mask = spots()
    example = spots_example(gold=mask)
    models = (
        fit(example, "four-layer", seed, optimiser="none"),
        fit(example, "four-layer", seed, optimiser=optimiser, rate=10, steps=3, objective="A"),
    )
    before, after = (balanced_accuracy(model.predict(image), mask) for model in models)
    assert after >= before - 1e-9


@pytest.mark.parametrize(
    "options", [{"preset": "four-layer", "optimiser": name} for name in OPTIMISERS] + [{}]
)
def test_cancelling_keeps_the_best_so_far(options):
    def interrupt(done, total):
        if done >= 24:
            raise KeyboardInterrupt

    example = poor_clicks()
    stopped, whole = fit(example, progress=interrupt, **options), fit(example, **options)
    assert sum(len(run.accuracy) for run in stopped.trajectories) < sum(
        len(run.accuracy) for run in whole.trajectories
    )
    assert (
        balanced_accuracy(stopped.predict(example.image), example.gold)
        > stopped.trajectories[0].accuracy[0] - 0.02
    )


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("seed", range(8))
def test_the_best_cut_is_the_best_of_all(outputs, seed):
    rng = np.random.default_rng(seed)
    truth = np.resize(np.arange(outputs + 1), 41)
    evidence = rng.integers(-3, 3, (outputs, 41)) + np.arange(outputs)[:, None] / 10

    def accuracy(cut, orientation):
        excess = orientation * (evidence - cut)
        return balanced_accuracy(np.where(excess.max(0) > 0, excess.argmax(0) + 1, 0), truth)

    found = best_cut(evidence, truth, 1 / np.bincount(truth)[truth] / (outputs + 1))
    every = [
        accuracy(cut, o) for cut in np.arange(-3.55, 3, 0.1) for o in (1, -1)[: 1 + (outputs == 1)]
    ]
    assert found.accuracy == pytest.approx(max(every))
    assert found.accuracy == pytest.approx(accuracy(found.cut, found.orientation))
