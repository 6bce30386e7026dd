"""How pixels become objects, and which objects count."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from napari_mmnn._schema import Schema

MAX_RADIUS = 200
MAX_RING = 100
LEAST_SMOOTHING = 0.7  # pixels: less than this leaves single noisy pixels as objects
# These are saved only when they are set. A folder of results knows its model by the model's JSON,
# which must stay the same for a model that was saved before they existed.
_SAVED_ONLY_IF_SET = ("ring", "inside", "skeleton", "class_scales", "small_size")


class ObjectSettings(Schema):
    """With a `radius`, objects are parted as `fit` learned, and `split` is not read."""

    min_size: int = Field(
        default=0, ge=0, description="Objects with fewer pixels (or voxels) are dropped."
    )
    fill_holes: bool = Field(
        default=False, description="Background enclosed by an object joins it."
    )
    split: bool = Field(default=False, description="Cut touching objects apart at their necks.")
    split_depth: float = Field(
        default=1,
        gt=0,
        le=100,
        description="How much narrower than an object a neck must be to be cut, in pixels of "
        "radius. Raise it if single objects are cut in two.",
    )
    exclude_border: bool = Field(
        default=False, description="Leave out objects that touch the image's border."
    )
    radius: float | None = Field(
        default=None,
        ge=1,
        le=MAX_RADIUS,
        description="Half the width of a usual object, in pixels. Learning the objects sets it.",
    )
    elongation: float = Field(
        default=1,
        ge=1,
        le=1000,
        description="With a radius: a usual object's size over that of a disc (or ball) of the "
        "radius. Parts much smaller than that are seldom cut off.",
    )
    smoothing: float = Field(
        default=0,
        ge=0,
        le=MAX_RADIUS,
        description="With a radius: how far outlines are smoothed, in pixels.",
    )
    level: float = Field(
        default=0,
        gt=-1,
        lt=1,
        description="With a radius: where outlines lie, between the background (-1) and an "
        "object's middle (1). Lower it for larger objects.",
    )
    local_contrast: float = Field(
        default=0,
        ge=0,
        le=2,
        description="With a radius: how far a pixel is judged against those around it, which "
        "finds faint objects and faint gaps.",
    )
    learned_share: float = Field(
        default=0,
        ge=0,
        le=1,
        description="With a radius: 0 parts objects by their shape alone, and 1 by the look of "
        "their middles and borders alone.",
    )
    min_confidence: float = Field(
        default=0,
        ge=0,
        le=2,
        description="With a radius: objects with a lower confidence are dropped. Raise it if "
        "false objects are counted.",
    )
    small_size: int = Field(
        default=0,
        ge=0,
        description="With a radius, in a plane: objects with fewer pixels need a higher "
        "confidence, the more so the smaller they are. 0 treats all sizes alike.",
    )
    class_scales: dict[int, Annotated[float, Field(ge=1 / MAX_RADIUS, le=MAX_RADIUS)]] = Field(
        default={},
        description="With a radius: for a class of another size, its radius over the usual one. "
        "Its smoothing and its smallest size follow.",
    )
    limits: dict[str, tuple[float | None, float | None]] = Field(
        default={}, description="For columns of the table, the least and most that is counted."
    )
    ring: float = Field(
        default=0,
        ge=0,
        le=MAX_RING,
        description="Also measure a ring of this width around each object, in pixels. 0 for none.",
    )
    inside: dict[int, int] = Field(
        default={},
        description="For a class whose objects lie inside others, the class of those parents.",
    )
    skeleton: bool = Field(
        default=False,
        description="Also measure the length, the mean width and the branch points of each object.",
    )

    @field_validator("inside", mode="before")
    @classmethod
    def _pairs_from_text(cls, value: object) -> object:
        """On a command line it is typed as 2:1, or as 2:1,3:1."""
        if not isinstance(value, str):
            return value
        pairs = [pair.split(":") for pair in value.strip("{} ").split(",")]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError("should be the child's class and its parent's, such as 2:1")
        return {child.strip(): parent.strip() for child, parent in pairs}

    @model_validator(mode="after")
    def _measurable(self) -> Self:
        if 0 < self.ring < 1:
            raise ValueError("the ring should be at least 1 pixel wide, or 0 for no ring")
        for child, parent in self.inside.items():
            if min(child, parent) < 1:
                raise ValueError("'inside' should pair classes from 1 up, as in {2: 1}")
            for _ in self.inside:
                if parent == child:
                    raise ValueError(f"class {child} cannot lie inside itself")
                parent = self.inside.get(parent, 0)
        return self

    @model_serializer(mode="wrap", when_used="json")
    def _without_unset(self, serialize: SerializerFunctionWrapHandler) -> dict[str, object]:
        values = serialize(self)
        return {k: v for k, v in values.items() if k not in _SAVED_ONLY_IF_SET or v}

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for column, (least, most) in self.limits.items():
            if least is not None and most is not None and least > most:
                raise ValueError(f"the limits of {column!r} should be the least, then the most")
        return self

    @property
    def surface(self) -> tuple[Any, ...]:
        """All that shapes the surface of learned objects: with any other change it is reused."""
        learned = self.radius, self.smoothing, self.level, self.local_contrast, self.learned_share
        return *learned, self.fill_holes, self.class_scales

    def scales_of(self, classes: np.ndarray) -> np.ndarray:
        """For each entry of `classes`, its radius over `radius`."""
        scales = np.ones(len(classes))
        for class_id, scale in self.class_scales.items() if self.radius else ():
            scales[classes == class_id] = scale
        return scales

    def at_scale(self, scale: float) -> Self:
        """The settings of the surface for objects `scale` times as wide."""
        radius = min(max((self.radius or 1) * scale, 1), MAX_RADIUS)
        smoothing = max(self.smoothing * scale, min(self.smoothing, LEAST_SMOOTHING))
        return self.model_copy(update={"radius": radius, "smoothing": smoothing})

    def zoomed(self, zoom: tuple[float, float, float]) -> Self:
        """For an image in which `zoom` pixels along Z, Y and X span one of the training image."""
        min_size = round(self.min_size * math.prod(zoom))
        ring = max(self.ring * max(zoom[1:]), 1) if self.ring else 0
        small_size = round(self.small_size * math.prod(zoom))
        return self.model_copy(
            update={"min_size": min_size, "small_size": small_size, "ring": ring}
        )

    def updated(self, **values: Any) -> Self:
        """`changed`, except that asking for `split` sets a learned way of parting aside."""
        if "split" in values and "radius" not in values and self.radius is not None:
            values = {"radius": None, "split_depth": 1} | values
        return self.changed(**values)


WITHOUT_SPECKS = ObjectSettings(min_size=10)
