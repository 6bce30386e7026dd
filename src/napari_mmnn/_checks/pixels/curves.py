"""How likely each class truly is at a pixel, given its scores and the answers so far.

A class's log odds rise along the logit of the rank of its lead: a line with an unknown middle
and slope, bent by a smooth random function, and shifted for each group. Under it lies a floor,
for what the model misses altogether. Every unknown is a
standard normal number before any answer, and these are a curve's `parameters`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import logit

from napari_mmnn._checks.pixels.sample import Sample, leads_of

_KNOTS = np.arange(-6.0, 6.1, 1.5)
_OWN = 5 + len(_KNOTS)  # parameters of one class: middle, height, two slopes, floor and bends
_SHARED = 2  # and of all: how steep they are, and how much the groups differ
_RAREST = 1e-3


@dataclass(frozen=True)
class Prior:
    """What is expected before any answer; benchmarks/spot_check.py judges it.

    `slope`, `lean` (of objects), `concavity` and `floor` (a share of the class's predicted area)
    are usual values, and the others are standard deviations.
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
    group: float = 0.7
    log_group: float = 0.5


PRIOR = Prior()


class Positions(NamedTuple):
    """What the curves need to know of n pixels."""

    along: np.ndarray
    """(classes, n) logits of the leads' ranks, counted from where the prediction changes."""
    groups: np.ndarray
    """Numbered from 0."""
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> "Positions":
        return Positions(self.along[:, rows], self.groups[rows], self.weights[rows])

    def merged(self) -> "Positions":
        """Fewer, in the order of their groups: pixels that lie close together become one."""
        steps = np.floor(4 * np.arcsinh(2 * self.along)).astype(np.int64)
        cells, member = np.unique(np.vstack([self.groups, steps]), axis=1, return_inverse=True)
        weights = np.bincount(member.ravel(), self.weights)
        along = [np.bincount(member.ravel(), self.weights * own) / weights for own in self.along]
        return Positions(np.array(along), cells[0], weights)


def positions(sample: Sample) -> Positions:
    total, found = sample.weights.sum(), []
    for lead in leads_of(sample.scores).T:
        _, level = np.unique(lead, return_inverse=True)
        weights = np.bincount(level, sample.weights)
        ranks = (np.cumsum(weights) - weights / 2)[level] / total
        border = np.clip(sample.weights[lead <= 0].sum() / total, _RAREST, 1 - _RAREST)
        found.append(logit(ranks) - logit(border))
    groups = np.unique(sample.groups, axis=0, return_inverse=True)[1].ravel()
    return Positions(np.array(found), groups, sample.weights)


class Curves:
    """The posterior, given the class `given` (an index) at each of the sample's `rows`."""

    def __init__(
        self,
        everywhere: Positions,
        rows: np.ndarray,
        given: np.ndarray,
        prior: Prior = PRIOR,
    ) -> None:
        self._asked, self.given, self.prior = everywhere.take(rows), given, prior
        self.classes, self.several = len(everywhere.along), bool(everywhere.groups.max())
        shares = (everywhere.along > 0) @ everywhere.weights / everywhere.weights.sum()
        self._shares = np.maximum(shares, _RAREST)[:, None, None]
        # The answers say nothing of the other groups' shifts, which need no parameters.
        self.seen = np.unique(self._asked.groups) if self.several else np.empty(0, int)
        self.size = self.classes * (_OWN + len(self.seen)) + _SHARED
        self.mode, self._root = self._peak()

    def evidence(self) -> float:
        """The log probability of the answers under the prior, by Laplace's approximation."""
        return float(-self._cost(self.mode[None])[0] - np.log(np.diag(self._root)).sum())

    def rough_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, size) parameters, from the normal distribution that fits the peak."""
        return self.mode + self._spread(rng.standard_normal((count, self.size)))

    def draws(self, count: int, rng: np.random.Generator, steps: int = 30) -> np.ndarray:
        """(count, size) parameters from the posterior itself, which is skewed.

        Each is the end of a Crank-Nicolson chain that starts from a rough draw.
        """

        def misfit(white: np.ndarray) -> np.ndarray:
            cost = self._cost((self.mode + self._spread(white)).astype(np.float32))
            return np.asarray(cost - (white**2).sum(axis=1) / 2)

        white = rng.standard_normal((count, self.size))
        current = misfit(white)
        for step in range(steps):
            stride = (0.8, 0.5, 0.25)[step % 3]
            moved = np.sqrt(1 - stride**2) * white + stride * rng.standard_normal(white.shape)
            proposed = misfit(moved)
            taken = proposed - current < rng.exponential(size=count)
            white[taken], current[taken] = moved[taken], proposed[taken]
        return self.mode + self._spread(white)

    def chances(
        self, parameters: np.ndarray, at: Positions, rng: np.random.Generator
    ) -> np.ndarray:
        """(classes, draws, n) probabilities. `rng` draws the shifts of unanswered groups."""
        return self._chances(parameters.astype(np.float32), at, rng)

    def _chances(
        self, parameters: np.ndarray, at: Positions, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        prior, count, dtype = self.prior, len(parameters), parameters.dtype
        own = parameters[:, :-_SHARED].reshape(count, self.classes, -1).transpose(1, 0, 2)
        middle, height, sides, floor, bends, shifts = np.split(own, [1, 2, 4, 5, _OWN], axis=2)
        steepness, variety = parameters[:, -2:-1], parameters[:, -1:]
        along = at.along[:, None].astype(dtype)
        offset = along - prior.middle * middle
        if self.several:
            present, member = np.unique(at.groups, return_inverse=True)
            shape = (self.classes, count, len(present))
            every = rng.standard_normal(shape).astype(dtype) if rng else np.zeros(shape, dtype)
            known = np.isin(present, self.seen)
            every[..., known] = shifts[..., np.searchsorted(self.seen, present[known])]
            offset -= (every * prior.group * np.exp(prior.log_group * variety))[..., member]

        objects = (np.arange(self.classes) > 0).astype(dtype)[:, None, None]
        # One model in twenty or so tells next to nothing, and its curves are flat.
        steepness = steepness - 4 * np.minimum(steepness + 1, 0) ** 2
        sides = prior.log_side * sides + prior.log_slope * steepness
        sides += prior.concavity * (2 * objects - 1) * np.array([1, -1], dtype)
        below, above = np.split(prior.slope * np.exp(sides), 2, axis=2)
        odds = (above + below) / 2 * offset + (above - below) / 2 * (np.sqrt(offset**2 + 1) - 1)
        odds += prior.height * height + 2 * prior.lean * objects
        odds += prior.bend * (bends @ _bends(along))
        # Halved, since a class gains on its rival from both of their curves.
        odds = np.exp((odds - odds.max(axis=0)) / 2)
        floor = prior.floor * np.exp(prior.log_floor * floor) * self._shares.astype(dtype)
        return np.asarray((odds / odds.sum(axis=0) + floor) / (1 + floor.sum(axis=0)))

    def _cost(self, parameters: np.ndarray) -> np.ndarray:
        """(draws,) negative log posterior."""
        chosen = self._chances(parameters, self._asked)[self.given, :, np.arange(len(self.given))]
        return np.asarray((parameters**2).sum(axis=1) / 2 - np.log(chosen).sum(axis=0))

    def _peak(self) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest parameters, by Fisher's scoring; and the precision's Cholesky factor."""
        mode, identity = np.zeros(self.size), np.eye(self.size)
        wanted = np.eye(self.classes)[:, None, self.given]
        root, nudge, lengths = identity, 1e-5, 0.5 ** np.arange(8)[:, None]
        for _ in range(30 if len(self.given) else 0):
            nudged = self._chances(np.vstack([mode, mode + nudge * identity]), self._asked)
            chances = nudged[:, :1]
            slopes = (nudged[:, 1:] - chances) / nudge
            gradient = mode - (slopes * wanted / chances).sum(axis=(0, 2))
            scaled = np.hstack(slopes / np.sqrt(chances))
            root = cho_factor(identity + scaled @ scaled.T)[0]
            step = cho_solve((root, False), gradient)
            if step @ gradient < 1e-2:
                break
            tried = mode - lengths * step / max(1, np.abs(step).max())
            mode = tried[self._cost(tried).argmin()]
        return mode, root

    def _spread(self, white: np.ndarray) -> np.ndarray:
        return np.asarray(solve_triangular(self._root, white.T).T)


def _bends(along: np.ndarray) -> np.ndarray:
    """(classes, knots, n) bumps whose random sum has a variance of 1 everywhere."""
    knots = _KNOTS.astype(along.dtype)
    bumps = np.exp(-(((np.clip(along, knots[0], knots[-1]) - knots[:, None]) / 1.5) ** 2))
    return np.asarray(bumps / np.linalg.norm(bumps, axis=1, keepdims=True))
