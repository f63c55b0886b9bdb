"""The base of all that nashmesh writes."""

from typing import Any

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """Something that nashmesh wrote. Unknown keys are ignored, so that formats can grow."""

    # A cache of all strings would fill with the nonces that a live node hears.
    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, defer_build=True, cache_strings="keys"
    )

    def __getitem__(self, key: str) -> Any:
        """The value as the JSON file has it."""
        if key not in type(self).model_fields:
            raise KeyError(key)
        return self.model_dump(include={key})[key]
