"""The scenario of the regulation study."""

from typing import Self

from pydantic import Field, model_validator

from hertzfleet.agents.settings import FleetSettings
from hertzfleet.data.sources import FrequencySource, LoadSource
from hertzfleet.network.settings import NetworkSettings
from hertzfleet.operator.settings import OperatorSettings
from hertzfleet.sims.regulation.links import FaultSettings
from hertzfleet.sims.scenario import Scenario


class FrequencySettings(FrequencySource):
    """Grid frequency, measured or synthetic, and the fleet's share of the imbalance."""

    bias_kw_per_hz: float | None = Field(
        None,
        gt=0,
        description="β: the power that answers a deviation of 1 Hz. "
        "The buses' own droop and damping, if `[network]` gives any, add to it.",
    )


class FeederScenario(Scenario):
    """A fleet on a feeder."""

    network: NetworkSettings | None = None
    load: LoadSource | None = None
    fleet: FleetSettings


class RegulationScenario(FeederScenario):
    frequency: FrequencySettings
    operator: OperatorSettings
    faults: FaultSettings | None = None

    @model_validator(mode="after")
    def _faults_need_messages(self) -> Self:
        if self.faults and self.operator.method == "central":
            raise ValueError("[faults] needs rounds of messages. Choose another operator.method")
        return self
