"""Searching for the trained weights, from several starts."""

import numpy as np

from napari_mmnn._network.layers import Network, NeuronLayer
from napari_mmnn._training.monitor import Monitor
from napari_mmnn._training.paper.backpropagation import backpropagate
from napari_mmnn._training.paper.problem import Problem, Sample
from napari_mmnn._training.paper.thresholds import Cut
from napari_mmnn._training.settings import Settings

# (starts, steps) unless the user says otherwise
_EFFORT = {"backpropagation": (2, 80), "finite-differences": (10, 30), "annealing": (1, 100)}
_FINALISTS = 6


def optimise(
    network: Network, sample: Sample, settings: Settings, monitor: Monitor, rng: np.random.Generator
) -> tuple[Network, Cut]:
    """The trained network and its threshold. It is no worse on `sample` than `network` was."""
    whole = Problem(network, sample, settings.objective)
    if settings.optimiser == "none" or not whole.trained:
        return network, whole.cut(network, as_given=True)
    network = whole.upright(network)
    initial = whole.cut(network)
    problem = Problem(network, sample.thinned(settings.subsample**2), settings.objective)
    earlier = len(monitor.runs)
    with monitor.interruptible():
        _search(problem, settings, monitor, rng)
    runs = monitor.runs[earlier:]

    def finished(vector: np.ndarray) -> tuple[Network, Cut]:
        trained = tuple(layer.changed() for layer in problem.with_vector(vector))
        return trained, whole.cut(trained)

    if settings.optimiser == "finite-differences":
        # The paper takes the highest A, which for a linear output need not be the most accurate.
        highest = finished(max((step for run in runs for step in run), key=lambda step: step[1])[0])
        if highest[1].accuracy >= initial.accuracy:
            return highest
    # The best steps on the subsample compete on the whole sample, where luck counts for less.
    leaders = [step for run in runs for step in sorted(run, key=lambda step: step[2])[-3:]]
    leaders.sort(key=lambda step: step[2])
    candidates = [finished(step[0]) for step in leaders[-_FINALISTS:]]
    return max([(network, initial), *candidates], key=lambda pair: pair[1].accuracy)


def _search(
    problem: Problem, settings: Settings, monitor: Monitor, rng: np.random.Generator
) -> None:
    usual_starts, usual_steps = _EFFORT[settings.optimiser]
    starts, steps = settings.starts or usual_starts, settings.steps or usual_steps
    for start in range(starts):
        vector = problem.vector()
        if start:
            vector = problem.vector(
                {k: _random(problem.network[k], k, rng) for k in problem.trained}
            )
            vector = problem.vector(
                dict(
                    enumerate(
                        layer.weights for layer in problem.upright(problem.with_vector(vector))
                    )
                )
            )
        monitor.start()
        monitor.record(vector, *problem.assess(vector))
        done = start * steps, starts * steps
        if settings.optimiser == "backpropagation":
            backpropagate(problem, vector, steps, settings.rate, monitor, done)
        elif settings.optimiser == "annealing":
            _anneal(problem, vector, steps, monitor, done, rng)
        else:
            _ascend(problem, vector, steps, settings, monitor, done)


def _random(layer: NeuronLayer, depth: int, rng: np.random.Generator) -> np.ndarray:
    """The first layer always starts from its prototypes."""
    return rng.uniform(-1, 1, layer.weights.shape) if depth else layer.weights


def _ascend(
    problem: Problem,
    vector: np.ndarray,
    steps: int,
    settings: Settings,
    monitor: Monitor,
    done: tuple[int, int],
) -> None:
    """The paper's ascent: forward differences, then a step of fixed length along them."""
    value = problem.objective(vector)
    for step in range(1, steps + 1):
        gradient = np.empty(len(vector))
        for index in range(len(vector)):
            nudged = vector.copy()
            nudged[index] += settings.difference
            gradient[index] = problem.objective(nudged) - value
            if index % 64 == 63:  # a trained first layer makes a step long; stay cancellable
                monitor.advance(done[0] + step - 1, done[1])
        if not gradient.any():
            return
        vector = vector + settings.rate * gradient / np.linalg.norm(gradient)
        previous, (value, accuracy) = value, problem.assess(vector)
        monitor.record(vector, value, accuracy)
        monitor.advance(done[0] + step, done[1])
        if abs(value - previous) < settings.tolerance * problem.pixel_count:
            return


def _anneal(
    problem: Problem,
    vector: np.ndarray,
    steps: int,
    monitor: Monitor,
    done: tuple[int, int],
    rng: np.random.Generator,
) -> None:
    from scipy.optimize import dual_annealing

    calls, per_step = 0, 2 * len(vector)

    def energy(candidate: np.ndarray) -> float:
        nonlocal calls
        calls += 1
        monitor.advance(done[0] + min(calls // per_step, steps), done[1])
        return -problem.objective(candidate) / problem.pixel_count

    def improved(candidate: np.ndarray, _energy: float, _context: int) -> None:
        monitor.record(candidate, *problem.assess(candidate))

    bounds = [(-limit, limit) for limit in np.maximum(1, np.abs(vector))]
    dual_annealing(
        energy, bounds, x0=vector, maxiter=steps, no_local_search=True, callback=improved, rng=rng
    )
