"""What all sections of a job have in common."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic import (
    BaseModel,
    ConfigDict,
    model_validator,
)


class Section(BaseModel):
    # Errors hold no input, since it may be a secret.
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    short_key: ClassVar[str | None] = None  # what a bare value stands for, as in `features: data.zarr`

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            # A key without a value takes its default.
            return {str(key): value for key, value in data.items() if value is not None or key not in cls.model_fields}
        if cls.short_key is None or isinstance(data, BaseModel):
            return data
        return {} if data is None else {cls.short_key: data}
