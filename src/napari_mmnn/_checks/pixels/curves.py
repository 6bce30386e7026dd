"""The probability that a pixel truly has each class, given its scores and the answers so far.

This is Bayesian multinomial logistic regression. For class k, let r be the logit of the rank of the
pixel's margin among all pixels, counted from where the prediction changes. With ``d = r - middle -
shift of the pixel's part``, the log odds are

    odds_k = (above + below) / 2 × d + (above - below) / 2 × (sqrt(d² + 1) - 1) + height + bend(r)

which is a line with the slope `below` on one side of the middle and `above` on the other, plus a
smooth random function. The probabilities are ``softmax(odds / 2)``, mixed with a small floor for
each class, which stands for what the model misses altogether.

Every unknown is written as a function of a number that is standard normal before any answer. A
vector of those numbers is called `parameters`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import logit

from napari_mmnn._checks.pixels.sample import Sample, margins_of

_KNOT_STEP = 1.5
_KNOTS = np.arange(-6.0, 6.1, _KNOT_STEP)  # of the bend, along r
_PER_CLASS = 5 + len(_KNOTS)  # parameters: middle, height, two slopes, floor and the bend's knots
_SHARED = 2  # parameters of all classes: how steep they are, and how much the parts differ
_RAREST = 1e-3  # the smallest share that a predicted class is taken to have
_MOST_SCORING_STEPS = 30
_STRIDES = (0.8, 0.5, 0.25)  # of the Markov chain, taken in turn


@dataclass(frozen=True)
class Prior:
    """What is expected before any answer. `benchmarks/spot_check.py prior` judges it.

    `slope`, `lean` (the height of the classes but background), `concavity` and `floor` (a share of
    the class's predicted area) are usual values. The others are standard deviations.
    """

    middle: float = 0.5
    height: float = 1.5
    lean: float = -0.5
    slope: float = 1.8
    concavity: float = 0.5
    log_slope: float = 0.6
    log_side: float = 0.5
    bend: float = 1.0
    floor: float = 0.02
    log_floor: float = 2.0
    shift: float = 0.7
    log_shift: float = 0.5


PRIOR = Prior()


class Positions(NamedTuple):
    """What the curves need to know of n pixels."""

    ranks: np.ndarray
    """(classes, n): r in the formula."""
    parts: np.ndarray
    """(n,), numbered from 0."""
    weights: np.ndarray
    """(n,): how many pixels each stands for."""

    def take(self, rows: np.ndarray) -> "Positions":
        return Positions(self.ranks[:, rows], self.parts[rows], self.weights[rows])

    def binned(self) -> "Positions":
        """Fewer, sorted by part: pixels of a part with similar ranks become their weighted mean."""
        steps = np.floor(4 * np.arcsinh(2 * self.ranks)).astype(np.int64)
        bins, bin_of = np.unique(np.vstack([self.parts, steps]), axis=1, return_inverse=True)
        bin_of = bin_of.ravel()
        weights = np.bincount(bin_of, self.weights)
        means = [np.bincount(bin_of, self.weights * ranks) / weights for ranks in self.ranks]
        return Positions(np.array(means), bins[0], weights)


def positions(sample: Sample) -> Positions:
    total = sample.weights.sum()
    ranks = []
    for margins in margins_of(sample.scores).T:
        # Mid-ranks, so that equal margins share a rank.
        _, level = np.unique(margins, return_inverse=True)
        level_weights = np.bincount(level, sample.weights)
        quantiles = (np.cumsum(level_weights) - level_weights / 2)[level] / total
        border = np.clip(sample.weights[margins <= 0].sum() / total, _RAREST, 1 - _RAREST)
        ranks.append(logit(quantiles) - logit(border))
    return Positions(np.array(ranks), sample.part_numbers(), sample.weights)


class Curves:
    """The posterior, once the sample's `rows` were answered with the classes (indices) `given`."""

    def __init__(
        self, everywhere: Positions, rows: np.ndarray, given: np.ndarray, prior: Prior = PRIOR
    ) -> None:
        self._asked = everywhere.take(rows)
        self._given = given
        self._prior = prior
        self._class_count = len(everywhere.ranks)
        self._several_parts = bool(everywhere.parts.max())
        shares = (everywhere.ranks > 0) @ everywhere.weights / everywhere.weights.sum()
        self._predicted_shares = np.maximum(shares, _RAREST)[:, None, None]
        # The answers say nothing of the other parts' shifts, so those need no parameters.
        self._answered_parts = np.empty(0, int)
        if self._several_parts:
            self._answered_parts = np.unique(self._asked.parts)
        self.size = self._class_count * (_PER_CLASS + len(self._answered_parts)) + _SHARED
        self._mode, self._precision_root = self._find_mode()

    def evidence(self) -> float:
        """The log probability of the answers under the prior, by Laplace's approximation."""
        log_determinant = np.log(np.diag(self._precision_root)).sum()
        return float(-self._cost(self._mode[None])[0] - log_determinant)

    def rough_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, size) parameters from Laplace's approximation: a normal around the mode."""
        return self._around_mode(rng.standard_normal((count, self.size)))

    def draws(self, count: int, rng: np.random.Generator, steps: int = 30) -> np.ndarray:
        """(count, size) parameters from the posterior itself, which is skewed.

        Each is the end of a preconditioned Crank-Nicolson chain (a Metropolis method) that starts
        from a rough draw.
        """

        def misfit(white: np.ndarray) -> np.ndarray:
            """The negative log of the posterior over Laplace's approximation."""
            cost = self._cost(self._around_mode(white).astype(np.float32))
            return np.asarray(cost - (white**2).sum(axis=1) / 2)

        white = rng.standard_normal((count, self.size))
        current = misfit(white)
        for step in range(steps):
            stride = _STRIDES[step % len(_STRIDES)]
            moved = np.sqrt(1 - stride**2) * white + stride * rng.standard_normal(white.shape)
            proposed = misfit(moved)
            accepted = proposed - current < rng.exponential(size=count)
            white[accepted] = moved[accepted]
            current[accepted] = proposed[accepted]
        return self._around_mode(white)

    def probabilities(
        self, parameters: np.ndarray, at: Positions, rng: np.random.Generator
    ) -> np.ndarray:
        """(classes, draws, n), for (draws, size) parameters. `rng` shifts the unanswered parts."""
        return self._probabilities(parameters.astype(np.float32), at, rng)

    def _probabilities(
        self, parameters: np.ndarray, at: Positions, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """The formula at the top of this file, in the type of `parameters`."""
        prior = self._prior
        dtype = parameters.dtype
        # Each of these is (classes, draws, 1), or has more along the last axis.
        by_class = parameters[:, :-_SHARED].reshape(len(parameters), self._class_count, -1)
        by_class = by_class.transpose(1, 0, 2)
        middle, height, sides, floor, knots, shifts = np.split(
            by_class, [1, 2, 4, 5, _PER_CLASS], axis=2
        )
        steepness = parameters[:, -2:-1]
        variety = parameters[:, -1:]
        is_object = (np.arange(self._class_count) > 0).astype(dtype)[:, None, None]

        ranks = at.ranks[:, None].astype(dtype)
        distance = ranks - prior.middle * middle
        if self._several_parts:
            distance -= self._part_shifts(shifts, variety, at.parts, rng)

        # About one model in twenty tells almost nothing, so the lower tail gives flat curves.
        steepness = steepness - 4 * np.minimum(steepness + 1, 0) ** 2
        log_slopes = prior.log_side * sides + prior.log_slope * steepness
        log_slopes += prior.concavity * (2 * is_object - 1) * np.array([1, -1], dtype)
        below, above = np.split(prior.slope * np.exp(log_slopes), 2, axis=2)
        odds = (above + below) / 2 * distance
        odds = odds + (above - below) / 2 * (np.sqrt(distance**2 + 1) - 1)
        odds += prior.height * height + 2 * prior.lean * is_object
        odds += prior.bend * (knots @ _bumps(ranks))

        # Halved, since the odds between two classes come from both of their curves.
        softmax = np.exp((odds - odds.max(axis=0)) / 2)
        softmax = softmax / softmax.sum(axis=0)
        floor = prior.floor * np.exp(prior.log_floor * floor) * self._predicted_shares.astype(dtype)
        return np.asarray((softmax + floor) / (1 + floor.sum(axis=0)))

    def _part_shifts(
        self,
        shifts: np.ndarray,
        variety: np.ndarray,
        parts: np.ndarray,
        rng: np.random.Generator | None,
    ) -> np.ndarray:
        """(classes, draws, n), from the (classes, draws, answered parts) parameters `shifts`."""
        present, part_of = np.unique(parts, return_inverse=True)
        shape = (*shifts.shape[:2], len(present))
        standard = (rng.standard_normal(shape) if rng else np.zeros(shape)).astype(shifts.dtype)
        answered = np.isin(present, self._answered_parts)
        columns = np.searchsorted(self._answered_parts, present[answered])
        standard[..., answered] = shifts[..., columns]
        scaled = standard * self._prior.shift * np.exp(self._prior.log_shift * variety)
        return np.asarray(scaled[..., part_of])

    def _cost(self, parameters: np.ndarray) -> np.ndarray:
        """(draws,): the negative log posterior, less a constant."""
        probabilities = self._probabilities(parameters, self._asked)
        of_answers = probabilities[self._given, :, np.arange(len(self._given))]
        return np.asarray((parameters**2).sum(axis=1) / 2 - np.log(of_answers).sum(axis=0))

    def _find_mode(self) -> tuple[np.ndarray, np.ndarray]:
        """The most probable parameters, and the upper Cholesky factor of the precision there.

        By Fisher scoring, with derivatives by finite differences and a line search by halving.
        """
        mode = np.zeros(self.size)
        identity = np.eye(self.size)
        root = identity
        if not len(self._given):
            return mode, root
        one_hot = np.eye(self._class_count)[:, None, self._given]
        nudge = 1e-5
        step_lengths = 0.5 ** np.arange(8)[:, None]
        for _ in range(_MOST_SCORING_STEPS):
            nudged = self._probabilities(np.vstack([mode, mode + nudge * identity]), self._asked)
            probabilities = nudged[:, :1]
            derivatives = (nudged[:, 1:] - probabilities) / nudge  # (classes, size, answers)
            gradient = mode - (derivatives * one_hot / probabilities).sum(axis=(0, 2))
            # Fisher's information is the sum of derivative² / probability.
            scaled = np.hstack(derivatives / np.sqrt(probabilities))
            root = cho_factor(identity + scaled @ scaled.T)[0]
            step = cho_solve((root, False), gradient)
            if step @ gradient < 1e-2:
                break
            tried = mode - step_lengths * step / max(1, np.abs(step).max())
            mode = tried[self._cost(tried).argmin()]
        return mode, root

    def _around_mode(self, white: np.ndarray) -> np.ndarray:
        """(count, size) standard normal numbers, moved and scaled to Laplace's approximation."""
        return np.asarray(self._mode + solve_triangular(self._precision_root, white.T).T)


def _bumps(ranks: np.ndarray) -> np.ndarray:
    """(classes, knots, n) Gaussian bumps, whose random sum has a variance of 1 everywhere."""
    knots = _KNOTS.astype(ranks.dtype)
    distances = np.clip(ranks, knots[0], knots[-1]) - knots[:, None]
    bumps = np.exp(-((distances / _KNOT_STEP) ** 2))
    return np.asarray(bumps / np.linalg.norm(bumps, axis=1, keepdims=True))
