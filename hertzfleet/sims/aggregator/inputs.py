"""Reading and checking what an aggregator's scenario points to."""

from dataclasses import dataclass

import numpy as np

from hertzfleet.agents.fleet import Fleet
from hertzfleet.agents.vehicles.bounds import Span
from hertzfleet.agents.vehicles.envelope import Envelope, Tally
from hertzfleet.arrays import Floats
from hertzfleet.data.series import load_for_run
from hertzfleet.errors import Faults
from hertzfleet.market.capacity.expected import DAY_H, ExpectedDevices, Knowledge
from hertzfleet.market.capacity.margins import Margins, feeder_margins
from hertzfleet.market.capacity.prices import Prices, prices_and_forecasts
from hertzfleet.market.capacity.record import signal_for_run
from hertzfleet.network.feeder import Feeder
from hertzfleet.network.grid import Grid
from hertzfleet.network.importing import load_feeder
from hertzfleet.sims.aggregator.devices import read_devices
from hertzfleet.sims.aggregator.scenario import AggregatorScenario


@dataclass(frozen=True, eq=False)
class Inputs:
    """What really happens, and in `knowledge` the part of it that offers may use."""

    fleet: Fleet
    devices: Envelope
    tally: Tally
    signal: Floats  # (hours, steps)
    prices: Prices
    grid: Grid | None
    load_scale: Floats
    knowledge: Knowledge
    notes: list[str]
    warnings: list[str]


def read_inputs(scenario: AggregatorScenario) -> Inputs:
    faults, feeder, time = Faults(), None, scenario.time
    if scenario.network:
        with faults.collect():
            feeder = load_feeder(scenario.network)
    with faults.collect():
        load = load_for_run(scenario.load, time, scenario.seed)
    with faults.collect():
        owned = read_devices(scenario, feeder)
    with faults.collect():
        record = signal_for_run(scenario.signal, time, scenario.seed)
    with faults.collect():
        prices, forecast, price_notes = prices_and_forecasts(scenario.prices, time)
    faults.raise_any()

    fleet, nodes = owned.fleet, len(owned.fleet.node_buses)
    devices = Envelope.of(fleet)
    tally = Tally.of(devices, nodes)
    grid, margins, share = None, Margins.unlimited(nodes, time.slots), np.ones(nodes)
    if feeder:
        grid = Grid(feeder, [feeder.bus_index(b) or 0 for b in fleet.node_buses], scenario.network)
        margins, share = _fit_to_feeder(grid, load.scale, devices, owned.expected, tally)
    knowledge = Knowledge(
        record.history, forecast, owned.expected, owned.efficiencies, margins, share
    )
    notes = [*_site_notes(scenario, feeder), *load.notes, *owned.notes, *record.notes, *price_notes]
    return Inputs(
        fleet=fleet,
        devices=devices.slowed(share),
        tally=tally,
        signal=record.signal,
        prices=prices,
        grid=grid,
        load_scale=load.scale,
        knowledge=knowledge,
        notes=list(dict.fromkeys(notes)),
        warnings=record.warnings,
    )


def _fit_to_feeder(
    grid: Grid, load_scale: Floats, devices: Envelope, expected: ExpectedDevices, tally: Tally
) -> tuple[Margins, Floats]:
    """Each node's margins, and the catch-up power that they leave its devices."""
    hours = len(load_scale)
    times_h = Span(0, hours, power_samples=60).power_times_h
    # The most that is ever plugged in at once stands for a bus's installed chargers.
    charge_kw, discharge_kw = (
        tally.while_plugged_in(devices, rating_kw, times_h).max(axis=1)
        for rating_kw in (devices.charge_kw, devices.discharge_kw)
    )
    margins = feeder_margins(grid, load_scale, charge_kw, discharge_kw)
    first_day = Span(0, min(DAY_H, hours))
    share = margins.catch_up_share(expected.on_day(0), first_day, tally)
    return margins, np.where((charge_kw <= margins.highest_kw.T).all(axis=0), 1.0, share)


def _site_notes(scenario: AggregatorScenario, feeder: Feeder | None) -> list[str]:
    notes = list(feeder.notes) if feeder else []
    if scenario.load and not feeder:
        notes.append("[load] has no effect without a [network].")
    if scenario.network and scenario.network.unbalanced_replay:
        notes.append("network.unbalanced_replay has no effect in the aggregator study.")
    return notes
