"""How pixels become objects, and which objects count."""

from typing import Any, Self

from pydantic import Field, model_validator

from napari_mmnn._schema import Schema

MAX_RADIUS = 200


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
        description="With a radius: fainter objects are dropped. A usual middle has 1, and small "
        "objects count as fainter.",
    )
    limits: dict[str, tuple[float | None, float | None]] = Field(
        default={}, description="For columns of the table, the least and most that is counted."
    )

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
        return *learned, self.fill_holes

    def updated(self, **values: Any) -> Self:
        """`changed`, except that asking for `split` sets a learned way of parting aside."""
        if "split" in values and "radius" not in values and self.radius is not None:
            values = {"radius": None, "split_depth": 1} | values
        return self.changed(**values)


WITHOUT_SPECKS = ObjectSettings(min_size=10)
