"""`SpotChecker`: asks about one pixel after another, each chosen in the light of the answers."""

from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from napari_mmnn._checks.pixels.curves import PRIOR, Curves, Prior, positions
from napari_mmnn._checks.pixels.estimate import Estimate
from napari_mmnn._checks.pixels.record import MAX_ANSWERS, Answer, CheckRecord
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import GRID_AXES

if TYPE_CHECKING:
    import pandas as pd

USUAL_COUNT = 50
FEWEST_ANSWERS = 20
_CANDIDATES = 800
_FOCUS = 0.75  # Neyman's 0.5 suits plain counting; a curve lets sure pixels borrow from others
_ANYWHERE = 0.3  # questions spread evenly, for each other one: the model may be blind
_GOLDEN = (5**0.5 - 1) / 2


class Question(NamedTuple):
    """`image` counts from 0. `point` is along the image's axes but C, `place` along T, Z, Y, X."""

    image: int
    point: tuple[int, ...]
    place: tuple[int, ...]


class SpotChecker:
    """All of its state is in `record`, so equal records ask and give the same."""

    def __init__(self, record: CheckRecord, prior: Prior = PRIOR) -> None:
        self.record, self._prior = record, prior
        self._sample = record.sample
        self._positions = positions(self._sample)
        pixels = np.column_stack([self._sample.groups[:, 0], self._sample.places])
        self._pixels = np.unique(pixels, axis=0, return_inverse=True)[1].ravel()

    @property
    def names(self) -> dict[int, str]:
        """The classes that an answer may give, by id, the background first."""
        return self.record.names

    @property
    def question(self) -> Question | None:
        """The pixel to ask about now; None once there is none left."""
        return None if self._next_row is None else self._question(self._next_row)

    @property
    def answers(self) -> list[tuple[Question, int | None]]:
        return [(self._question(answer.row), answer.class_id) for answer in self.record.answers]

    def answer(self, given: Any) -> None:
        """Give `question` a class, by id or name, or None for "can't tell"."""
        if self._next_row is None:
            raise MmnnError("There is no pixel left to ask about: the spot check is complete.")
        answer = Answer(row=self._next_row, class_id=self._class_id(given))
        self._keep((*self.record.answers, answer))

    def take_back(self) -> None:
        """Forget the last answer, if there is one. Its pixel is asked about again."""
        self._keep(self.record.answers[:-1])

    def areas(self) -> "pd.DataFrame":
        """A row for each image, region, time point and class: `fraction`, `low` and `high`."""
        return self._estimate.areas()

    def pooled(self) -> "pd.DataFrame":
        """The same for all images and time points together: a row for each region and class."""
        return self._estimate.pooled()

    def doubts(self) -> list[str]:
        """What the user must be told along with the tables."""
        doubts = list(self.record.notes)
        asked, (rows, _) = len(self.record.answers), self.record.answered()
        if len(rows) < FEWEST_ANSWERS and self._next_row is not None:
            doubts.append(
                f"Only {len(rows)} pixel(s) were given a class, so the intervals rest more on the "
                f"model than on the answers: give at least {FEWEST_ANSWERS}."
            )
        if asked - len(rows) > max(asked / 4, 2):
            doubts.append(
                f'{asked - len(rows)} of {asked} answers were "can\'t tell". The intervals hold '
                "only if those pixels are like the others."
            )
        return doubts

    def _keep(self, answers: tuple[Answer, ...]) -> None:
        self.record = self.record.model_copy(update={"answers": answers})
        for stale in ("_curves", "_estimate", "_next_row"):
            self.__dict__.pop(stale, None)

    def _class_id(self, given: Any) -> int | None:
        if given is None:
            return None
        if isinstance(given, np.ndarray | np.generic) and given.size == 1:
            given = given.item()
        for class_id, name in self.names.items():
            if isinstance(given, Real | str) and given in (class_id, name):
                return class_id
        known = ", ".join(f"{k} ({name})" for k, name in self.names.items())
        raise MmnnError(
            f"The answer {given!r:.40} is no class of the model: give one of {known}, or None for "
            '"can\'t tell".'
        )

    def _question(self, row: int) -> Question:
        image, place = int(self._sample.groups[row, 0]), self._sample.places[row].tolist()
        point = (place[GRID_AXES.index(axis)] for axis in self.record.images[image].axes)
        return Question(image, tuple(point), tuple(place))

    @cached_property
    def _curves(self) -> Curves:
        return Curves(self._positions, *self.record.answered(), self._prior)

    @cached_property
    def _estimate(self) -> Estimate:
        return Estimate(self.record, self._positions, self._curves)

    @cached_property
    def _order(self) -> np.ndarray:
        """The rows by predicted class and then by lead, so that even steps spread over both."""
        predicted = self._sample.scores.argmax(axis=1)
        lead = self._positions.along[predicted, np.arange(len(predicted))]
        return np.lexsort([np.where(predicted, lead, -lead), predicted])

    @cached_property
    def _next_row(self) -> int | None:
        """Pixels are drawn as densely as their class is in doubt."""
        asked = self._pixels[[answer.row for answer in self.record.answers]]
        rows = self._order[~np.isin(self._pixels[self._order], asked)]
        if not len(rows) or len(asked) >= MAX_ANSWERS:
            return None
        rng = np.random.default_rng([self.record.seed, len(asked)])
        stride = -(-len(rows) // _CANDIDATES)
        rows = rows[rng.integers(stride) :: stride]
        at, everywhere = self._positions.take(rows), self._positions
        chances = self._curves.chances(self._curves.rough_draws(24, rng), at, rng).mean(axis=1)
        # Each group has its rows in the table, so a small one matters as much as a large one.
        shares = at.weights / np.bincount(everywhere.groups, everywhere.weights)[at.groups]
        # What counts is the error relative to a class's area.
        areas = np.maximum(chances @ shares / shares.sum(), 1e-4)[:, None]
        doubt = (chances * (1 - chances) / areas**2)[1:].sum(axis=0) + 1e-9
        density = shares * doubt**_FOCUS
        density += _ANYWHERE * shares * density.sum() / shares.sum()
        start = np.random.default_rng(self.record.seed).random()
        step = (start + len(asked) * _GOLDEN) % 1
        reached = np.cumsum(density)
        return int(rows[np.searchsorted(reached, step * reached[-1])])
