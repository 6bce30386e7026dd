"""The constants of `objects=True`; docs/objects.md says how they were found."""

from dataclasses import dataclass

from napari_mmnn._measure.objects.settings import MAX_RADIUS, ObjectSettings


@dataclass(frozen=True)
class Tuning:
    """Lengths are in radii. Slimness is an object's size over that of the largest ball in it."""

    level: float
    learned_share: float
    split_depth: float
    by_slimness: float  # the longer the objects, the deeper a neck must be: this is the power
    min_confidence: float
    smoothing: float = 0.08
    min_size: float = 0.04  # of the usual size

    def settings(self, radius: float, size: float, slimness: float) -> ObjectSettings:
        return ObjectSettings(
            radius=round(min(max(radius, 1), MAX_RADIUS), 2),
            usual_size=round(max(size, 1), 1),
            smoothing=round(min(max(self.smoothing * radius, 0.7), MAX_RADIUS), 2),
            level=self.level,
            learned_share=self.learned_share,
            split_depth=round(min(self.split_depth * radius * slimness**self.by_slimness, 100), 3),
            min_size=int(self.min_size * size),
            min_confidence=self.min_confidence,
        )


FROM_CLICKS = Tuning(
    level=-0.12, learned_share=0.5, split_depth=0.075, by_slimness=0.8, min_confidence=0.15
)
FROM_OUTLINES = Tuning(
    level=0, learned_share=0.8, split_depth=0.07, by_slimness=0.65, min_confidence=0.05
)
