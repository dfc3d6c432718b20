"""Settings as schemas, whose every wrong value gets one message."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self, TypeVar, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from meg_transformers.errors import InputError

Value = TypeVar("Value")
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(gt=0, le=1)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
MainsFrequency = Annotated[float, Field(ge=10, le=1000)] | Literal[0] | None
_CONFIG = ConfigDict(frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True)


class Settings(BaseModel):
    """Named values with their types, ranges and defaults."""

    model_config = _CONFIG

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        """Take the values that this schema names, and leave the others to theirs."""
        try:
            return cls.model_validate({name: plain(value) for name, value in values.items()})
        except ValidationError as error:
            raise _explained(error) from None


def plain(value: Value) -> Value:
    """Return a value with Python's numbers in place of NumPy's, also within lists."""
    if isinstance(value, list):
        return cast(Value, [plain(item) for item in value])
    return cast(Value, value.item()) if isinstance(value, np.generic) else value


def checked(name: str, value: Value, kind: object) -> Value:
    """Refuse a value that is not of the annotated type. A number comes back as that type: 1e3 as 1000."""
    value = plain(value)
    try:
        parsed = TypeAdapter(list[kind], config=_CONFIG).validate_python([value])[0]  # type: ignore[valid-type]
    except ValidationError as error:
        raise _explained(error, name) from None
    return cast(Value, parsed) if isinstance(parsed, int | float) else value


def _explained(error: ValidationError, name: str | None = None) -> InputError:
    # A union gives a reason for each of its members. One that is about the range says the most.
    reasons = sorted(error.errors(), key=lambda reason: not reason["type"].startswith(("greater", "less", "literal")))
    reason = reasons[0]
    wrong_type = "it has the wrong type; " * reason["type"].endswith(("_type", "_parsing"))
    problem = reason["msg"].replace("Input should", "it should", 1)
    return InputError(f"{name or reason['loc'][0]} cannot be {reason['input']!r}: {wrong_type}{problem}.")
