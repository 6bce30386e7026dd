"""The base of everything that is checked on the way in and saved as JSON."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, ValidationError

from napari_mmnn._errors import MmnnError


def _as_numbers(value: Any) -> np.ndarray:
    try:
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError("should be numbers, in rows of one length") from error
    if not (np.abs(array) < 1e30).all():
        raise ValueError("should be finite")
    array.flags.writeable = False
    return array


Numbers = Annotated[
    np.ndarray, BeforeValidator(_as_numbers), PlainSerializer(lambda array: array.tolist())
]


class Schema(BaseModel):
    """Immutable, with no unknown fields; `checked` and `changed` raise one plain sentence."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, allow_inf_nan=False
    )

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise MmnnError(first_problem(error) + ".") from None

    def changed(self, **values: Any) -> Self:
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        return self.checked(fields | values)


def first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    name = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        return f"There is no parameter {name!r}: check its spelling"
    if problem["type"] == "missing":
        return f"The parameter {name!r} is missing"
    message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").rstrip(".")
    if not name:
        return message[0].upper() + message[1:]
    value = problem["input"]
    given = f" (got {value!r:.40})" if isinstance(value, str | int | float) else ""
    return f"The parameter {name!r} is not valid{given}: {message[0].lower()}{message[1:]}"
