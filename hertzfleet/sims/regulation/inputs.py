"""Reading and checking what a scenario points to."""

from dataclasses import dataclass

import numpy as np

from hertzfleet.agents.fleet import Fleet
from hertzfleet.agents.fleet_files import load_fleet
from hertzfleet.arrays import Floats
from hertzfleet.data.series import frequency_for_run, load_for_run
from hertzfleet.data.sources import as_paths
from hertzfleet.errors import Faults, InputError, suggest
from hertzfleet.network.importing import bus_bias_kw_per_hz, load_feeder
from hertzfleet.operator.clearing import Network
from hertzfleet.operator.costs import Objective
from hertzfleet.operator.policies import History, Policy
from hertzfleet.operator.registry import POLICIES
from hertzfleet.operator.settings import OperatorSettings
from hertzfleet.sims.regulation.scenario import FeederScenario, FrequencySettings


@dataclass(frozen=True)
class Site:
    """The fleet, the feeder and its load."""

    fleet: Fleet
    network: Network
    load_scale: Floats
    notes: list[str]


@dataclass(frozen=True)
class Duty:
    """The frequency to regulate, and the policy that values it."""

    deviation_hz: Floats
    history_hz: Floats  # ends with a NaN if the run does not follow straight on
    policy: Policy
    notes: list[str]


def read_site(scenario: FeederScenario) -> Site:
    faults, feeder = Faults(), None
    if scenario.network:
        with faults.collect():
            feeder = load_feeder(scenario.network)
    with faults.collect():
        load = load_for_run(scenario.load, scenario.time, scenario.seed)
    with faults.collect():
        fleet = load_fleet(
            scenario.fleet,
            scenario.time,
            scenario.seed,
            feeder=feeder,
            check_buses=feeder is not None or scenario.network is None,
        )
    faults.raise_any()
    notes = [*(feeder.notes if feeder else []), *load.notes, *fleet.notes]
    if scenario.load and not feeder:
        notes.append("[load] has no effect without a [network].")
    node_buses = tuple((feeder and feeder.bus_index(bus)) or 0 for bus in fleet.node_buses)
    return Site(fleet, Network(feeder, scenario.network, node_buses), load.scale, notes)


def total_bias_kw_per_hz(frequency: FrequencySettings, site: Site | None) -> float:
    """β = Σ βₙ, A(41). Without a site, which has then failed to load, any value will do."""
    bias = frequency.bias_kw_per_hz or 0.0
    if site is None:
        return bias or 1.0
    if site.network.feeder and site.network.settings:
        bias += float(bus_bias_kw_per_hz(site.network.feeder, site.network.settings).sum())
    if bias <= 0:
        raise InputError(
            "frequency.bias_kw_per_hz: missing. Give the power that answers a deviation of 1 Hz, "
            "or the buses' droop and damping in [network]."
        )
    return bias


def read_duty(
    scenario: FeederScenario,
    frequency: FrequencySettings,
    operator: OperatorSettings,
    site: Site | None,
) -> Duty:
    faults, bias = Faults(), 1.0
    with faults.collect():
        bias = total_bias_kw_per_hz(frequency, site)
    objective = Objective(
        operator.deviation_cost_per_hz_h, operator.excess_cost_per_hz_h, operator.band_hz, bias
    )
    if operator.policy not in POLICIES:
        faults.add(
            f'operator.policy: "{operator.policy}" is not a policy.'
            f"{suggest(operator.policy, POLICIES)} The policies are: {', '.join(POLICIES)}."
        )
    policy = POLICIES.get(operator.policy, POLICIES["myopic"])(operator, objective, scenario.time)
    with faults.collect():
        record = frequency_for_run(frequency, scenario.time, scenario.seed, policy.history_slots())
        files = as_paths(frequency.history_file or frequency.file)
        source = ", ".join(file.name for file in files) or "synthetic frequency"
        policy.learn(
            History(record.history_hz, record.history_start, record.run_start_in_file, source)
        )
    faults.raise_any()
    joint = [] if record.history_adjoins_run else [np.nan]
    history_hz = np.concatenate([record.history_hz, joint])
    return Duty(record.deviation_hz, history_hz, policy, record.notes)
