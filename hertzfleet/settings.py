"""What the sections of a scenario have in common, and the `[time]` section that all of them use."""

from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
)

if TYPE_CHECKING:
    import pandas as pd


class Section(BaseModel):
    """A table of a scenario. Each field's description goes into the scenario reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_flag_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        # pydantic would read `true` as 1.
        annotation = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and annotation in (int, float, int | None, float | None):
            raise ValueError("expected a number, not true or false")
        return value


def beside_scenario(path: Path, info: ValidationInfo) -> Path:
    """Resolve a path against the scenario's folder, which validation gets as context."""
    folder = Path((info.context or {}).get("folder", "."))
    return (folder / path.expanduser()).resolve()


# Every `Path` in a validated scenario is an input: its hash goes into the run folder.
InputPath = Annotated[Path, AfterValidator(beside_scenario)]


class TimeSettings(Section):
    """The clock."""

    start: datetime = Field(description="Start of the first slot. Without a zone it is UTC.")
    slots: int = Field(ge=1, le=1_000_000, description="Number of slots in the run.")
    slot_minutes: float = Field(15, ge=1 / 60, le=1440, description="Length of a slot.")
    horizon_slots: int = Field(
        24, ge=1, le=288, description="Slots planned at a time, cut at the end of the run."
    )

    @field_validator("start", mode="before")
    @classmethod
    def _refuse_bare_number(cls, start: Any) -> Any:
        if not isinstance(start, str | date):
            raise ValueError("write a date and time, such as 2025-03-10T16:00:00Z")
        return start

    @field_validator("start")
    @classmethod
    def _in_utc(cls, start: datetime) -> datetime:
        return start.astimezone(UTC) if start.tzinfo else start.replace(tzinfo=UTC)

    @property
    def slot_h(self) -> float:
        return self.slot_minutes / 60

    @property
    def step(self) -> timedelta:
        return timedelta(minutes=self.slot_minutes)

    def slot_start(self, slot: int) -> datetime:
        return self.start + slot * self.step

    def slot_starts(self) -> "pd.DatetimeIndex":
        import pandas as pd

        return pd.date_range(self.start, periods=self.slots, freq=self.step)
