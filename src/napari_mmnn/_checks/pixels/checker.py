"""`SpotChecker`: asks for the class of one pixel after another."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_mmnn._checks import rows
from napari_mmnn._checks.checker import Checker, evenly_spread
from napari_mmnn._checks.pixels.curves import PRIOR, Curves, Prior, positions
from napari_mmnn._checks.pixels.estimate import Estimate, pixel_scales
from napari_mmnn._checks.pixels.record import MAX_ANSWERS, Answer, CheckRecord
from napari_mmnn._errors import MmnnError
from napari_mmnn._image.view import GRID_AXES

if TYPE_CHECKING:
    import pandas as pd

FEWEST_ANSWERS = 20
_CANDIDATES = 800  # pixels that are weighed for each question
_CURVES_FOR_CHOOSING = 24
# The power of a pixel's variance in its chance to be asked about. Neyman's 0.5 suits plain
# counting; with a curve, the sure pixels learn from the others and need fewer questions.
_VARIANCE_POWER = 0.75
_EVEN_SHARE = 0.3  # questions spread evenly, for each one that is not: the model may be blind


class Question(NamedTuple):
    """`image` counts from 0. `point` is along the image's axes but C, `place` along T, Z, Y, X."""

    image: int
    point: tuple[int, ...]
    place: tuple[int, ...]


class SpotChecker(Checker[CheckRecord, Question]):
    kind = "spot-check"

    def __init__(self, record: CheckRecord, prior: Prior = PRIOR) -> None:
        super().__init__(record)
        self._prior = prior
        self._sample = record.sample
        self._positions = positions(self._sample)
        # Where regions overlap, one pixel can be in several rows. It is asked about once.
        pixels = np.column_stack([self._sample.parts[:, 0], self._sample.places])
        self._pixel_of_row = np.unique(pixels, axis=0, return_inverse=True)[1].ravel()

    @property
    def names(self) -> dict[int, str]:
        """The classes that an answer may give, by id, the background first."""
        return self.record.names

    @property
    def question(self) -> Question | None:
        return None if self._next_row is None else self._question(self._next_row)

    @property
    def answered(self) -> int:
        return len(self.record.answers)

    @property
    def answers(self) -> list[tuple[Question, int | None]]:
        return [(self._question(answer.row), answer.class_id) for answer in self.record.answers]

    def answer(self, given: object) -> None:
        """`given` is a class, by id or name."""
        if self._next_row is None:
            raise MmnnError("There is no pixel left to ask about: the spot check is complete.")
        answer = Answer(row=self._next_row, class_id=self._class_id(given))
        self._keep((*self.record.answers, answer))

    def take_back(self) -> None:
        self._keep(self.record.answers[:-1])

    def table(self) -> "pd.DataFrame":
        return self._estimate.table()

    def pooled(self) -> "pd.DataFrame":
        return self._estimate.summed(rows.pooled_rows(self.record.images, self._estimate.parts))

    def by_group(self, groups: Mapping[str, str]) -> "pd.DataFrame":
        """The curves are fitted again with a shift for each group, in place of each image.

        Shifts of single images would average out, and hide an error that a whole group shares.
        """
        images = rows.regrouped(self.record.images, groups)
        parts = self._estimate.parts
        group_rows = rows.group_rows(images, parts)
        row_of_part = np.zeros(len(parts), np.int64)
        for number, row in enumerate(group_rows):
            row_of_part[row.parts] = number
        scales = pixel_scales(self.record)
        weights = self._sample.weights * (scales / scales.min())[self._sample.parts[:, 0]]
        # Each row of the table becomes one part: a time point of the first image's first region.
        merged_parts = np.tile(parts[0], (len(weights), 1))
        merged_parts[:, 2] = row_of_part[self._positions.parts]
        merged = self.record.changed(groups=merged_parts, weights=np.rint(weights))
        single = [row._replace(parts=[number]) for number, row in enumerate(group_rows)]
        return SpotChecker(merged, self._prior)._estimate.summed(single)

    def sentences(self, table: "pd.DataFrame") -> list[str]:
        sentences = []
        for row in table[table["class"] > 0].to_dict("records"):
            group = f"{row['group']}, " if "group" in row else ""
            whole = row["region name"] + (
                f"'s {row['relative to']}" if "relative to" in row else ""
            )
            sentences.append(
                f"{group}{row['class name']}: {100 * row['fraction']:.3g} % of {whole} (95 % "
                f"interval {100 * row['low']:.3g} to {100 * row['high']:.3g} %; "
                f"{100 * row['unchecked fraction']:.3g} % before the check)"
            )
        return sentences

    def warnings(self) -> list[str]:
        warnings = list(self.record.notes)
        classified = len(self.record.answered()[0])
        if classified < FEWEST_ANSWERS and self._next_row is not None:
            warnings.append(
                f"Only {classified} pixel(s) were given a class, so the intervals rest more on the "
                f"model than on the answers: give at least {FEWEST_ANSWERS}."
            )
        skipped = self.answered - classified
        if skipped > max(self.answered / 4, 2):
            warnings.append(
                f'{skipped} of {self.answered} answers were "can\'t tell". The intervals hold '
                "only if those pixels are like the others."
            )
        return warnings

    def _keep(self, answers: tuple[Answer, ...]) -> None:
        self.record = self.record.model_copy(update={"answers": answers})
        for outdated in ("_curves", "_estimate", "_next_row"):
            vars(self).pop(outdated, None)

    def _class_id(self, given: object) -> int | None:
        if given is None:
            return None
        if isinstance(given, np.ndarray | np.generic) and given.size == 1:
            given = given.item()
        for class_id, name in self.names.items():
            if isinstance(given, Real | str) and given in (class_id, name):
                return class_id
        known = ", ".join(f"{class_id} ({name})" for class_id, name in self.names.items())
        raise MmnnError(
            f"The answer {given!r:.40} is no class of the model: give one of {known}, or None for "
            '"can\'t tell".'
        )

    def _question(self, row: int) -> Question:
        image = int(self._sample.parts[row, 0])
        place = self._sample.places[row].tolist()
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
        """The rows by predicted class and then by margin, so that even steps spread over both."""
        predicted = self._sample.scores.argmax(axis=1)
        ranks = self._positions.ranks[predicted, np.arange(len(predicted))]
        return np.lexsort([np.where(predicted, ranks, -ranks), predicted])

    @cached_property
    def _next_row(self) -> int | None:
        """A systematic draw from the pixels that were not asked about yet."""
        asked = self._pixel_of_row[[answer.row for answer in self.record.answers]]
        candidates = self._order[~np.isin(self._pixel_of_row[self._order], asked)]
        if not len(candidates) or self.answered >= MAX_ANSWERS:
            return None
        rng = np.random.default_rng([self.record.seed, self.answered])
        stride = -(-len(candidates) // _CANDIDATES)
        candidates = candidates[rng.integers(stride) :: stride]
        cumulative = np.cumsum(self._chances_to_be_asked(candidates, rng))
        position = evenly_spread(self.record.seed, self.answered) * cumulative[-1]
        return int(candidates[np.searchsorted(cumulative, position)])

    def _chances_to_be_asked(self, candidates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(n,), not normalised: Neyman allocation, which asks most where the class is least sure.

        A pixel's variance is ``sum over classes of p (1 - p) / area²``, so that what is made small
        is each class's error relative to its area.
        """
        everywhere = self._positions
        at = everywhere.take(candidates)
        parameters = self._curves.rough_draws(_CURVES_FOR_CHOOSING, rng)
        probabilities = self._curves.probabilities(parameters, at, rng).mean(axis=1)  # (classes, n)
        # Each part has its rows in the table, so a small one matters as much as a large one.
        shares = at.weights / np.bincount(everywhere.parts, everywhere.weights)[at.parts]
        areas = np.maximum(probabilities @ shares / shares.sum(), 1e-4)[:, None]
        variance = (probabilities * (1 - probabilities) / areas**2)[1:].sum(axis=0) + 1e-9
        chances = shares * variance**_VARIANCE_POWER
        return np.asarray(chances + _EVEN_SHARE * shares * chances.sum() / shares.sum())
