"""The scenario of the aggregator study."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from hertzfleet.agents.settings import FleetSettings
from hertzfleet.agents.vehicles.settings import VehicleSettings
from hertzfleet.data.sources import LoadSource
from hertzfleet.market.capacity.settings import AggregatorSettings, MarketPrices, SignalSettings
from hertzfleet.network.settings import NetworkSettings
from hertzfleet.settings import TimeSettings
from hertzfleet.sims.scenario import Scenario


class HourlyTime(TimeSettings):
    """The clock. Capacity is offered by the hour."""

    slots: int = Field(ge=1, le=8784, description="Number of hours in the run.")
    slot_minutes: float = Field(60, description="Length of a slot, which must be an hour.")

    @field_validator("slot_minutes")
    @classmethod
    def _an_hour(cls, minutes: float) -> float:
        if minutes != 60:
            raise ValueError(
                "capacity is offered by the hour. Write 60, and count hours in `slots`"
            )
        return minutes


class VehicleFleetSettings(FleetSettings):
    """The devices."""

    vehicles: VehicleSettings | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:  # type: ignore[override]
        return self


class AggregatorScenario(Scenario):
    time: HourlyTime
    network: NetworkSettings | None = None
    load: LoadSource | None = None
    fleet: VehicleFleetSettings
    signal: SignalSettings = SignalSettings()
    prices: MarketPrices = MarketPrices()
    aggregator: AggregatorSettings = AggregatorSettings()
