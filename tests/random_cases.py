"""Seeded random scenarios, and their optimum from code that shares nothing with the package."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd

START = pd.Timestamp("2025-03-10T16:00:00Z")
SLOT_H = 0.25


@dataclass
class Case:
    scenario: dict
    fleet: pd.DataFrame
    history_hz: np.ndarray
    deviation_hz: np.ndarray  # over the run
    beyond: np.ndarray  # (lines, buses): which buses each line feeds
    load_kw: np.ndarray
    limit_kw: np.ndarray


def write_frequency(path, deviation_hz, start=START):
    times = pd.date_range(start, periods=len(deviation_hz), freq="15min")
    pd.DataFrame({"time": times, "frequency_hz": 50 + deviation_hz}).to_csv(path, index=False)


def write_radial_feeder(path, parent, load_kw, limit_kw):
    buses = [
        f"{bus + 1} {1 if bus else 3} {load / 1000} 0 0 0 1 1 0 4.8 1 1.5 0.5;"
        for bus, load in enumerate(load_kw)
    ]
    branches = [
        f"{above + 1} {line + 2} 0.001 0.001 0 {limit_kw[line] / 1000} 0 0 0 0 1 -360 360;"
        for line, above in enumerate(parent)
    ]
    tables = {"bus": buses, "gen": ["1 0 0 999 -999 1 1 1 999 -999;"], "branch": branches}
    text = "function mpc = feeder\nmpc.version = '2';\nmpc.baseMVA = 1;\n"
    text += "".join("mpc.{} = [\n{}\n];\n".format(k, "\n".join(v)) for k, v in tables.items())
    path.write_text(text)


def random_case(folder, seed, *, congested, devices=None, slots=12, history=0, ramps=None):
    rng = np.random.default_rng(seed)
    devices = devices or int(rng.choice([1, 3, 3, 5, 10, 30, 100]))
    buses = int(rng.integers(3, 25))
    parent = [int(rng.integers(max(0, bus - 4), bus)) for bus in range(1, buses)]
    beyond = np.eye(buses)[1:]
    for line in range(buses - 2, -1, -1):
        if parent[line]:
            beyond[parent[line] - 1] += beyond[line]

    power_kw = rng.uniform(20, 200, devices)
    fleet = pd.DataFrame(
        {
            "id": [f"b{number}" for number in range(devices)],
            "bus": rng.integers(2, buses + 1, devices),
            "capacity_kwh": power_kw * rng.uniform(0.4, 2, devices),
            "power_kw": power_kw,
            "soc_initial": rng.uniform(0.1, 0.9, devices),
            "soc_min": 0.1,
            "soc_max": 0.9,
            "charge_efficiency": rng.uniform(0.88, 1, devices),
            "discharge_efficiency": rng.uniform(0.88, 1, devices),
            "disruption_cost_per_kw2h": 10 ** rng.uniform(-3.7, -2.3)
            * rng.uniform(0.5, 2, devices),
            "loss_cost_per_kwh": rng.choice([0.1, 1.0]),
        }
    )
    if rng.random() < 0.4 if ramps is None else ramps:
        fleet["ramp_kw_per_h"] = power_kw * rng.uniform(1.5, 6, devices)
    load_kw = np.append(0, rng.uniform(5, 60, buses - 1))
    rating_kw = np.bincount(fleet.bus - 1, power_kw, buses)
    spare = rng.uniform(0.1, 0.9, buses - 1) if congested else 2
    limit_kw = beyond @ load_kw + spare * (beyond @ rating_kw) + 1

    deviation_hz = np.zeros(history + slots)
    for slot in range(len(deviation_hz)):
        deviation_hz[slot] = round(0.6 * deviation_hz[slot - 1] + rng.normal(0, 0.03), 6)
    bias = power_kw.sum() / rng.uniform(0.04, 0.12)
    price_per_kwh = rng.uniform(0.1, 0.6)

    folder.mkdir(parents=True, exist_ok=True)
    fleet.to_csv(folder / "fleet.csv", index=False)
    write_radial_feeder(folder / "feeder.m", parent, load_kw, limit_kw)
    write_frequency(folder / "frequency.csv", deviation_hz, START - pd.Timedelta("15min") * history)
    scenario = {
        "time": {"start": START.isoformat(), "slots": slots},
        "network": {"feeder": str(folder / "feeder.m"), "ac_correction": False},
        "frequency": {"file": str(folder / "frequency.csv"), "bias_kw_per_hz": bias},
        "operator": {
            "policy": "perfect",
            "band_hz": 0.02,
            "deviation_cost_per_hz_h": price_per_kwh * bias,
            "excess_cost_per_hz_h": price_per_kwh * bias * rng.uniform(1, 8),
        },
        "fleet": {"file": str(folder / "fleet.csv")},
    }
    return Case(scenario, fleet, *np.split(deviation_hz, [history]), beyond, load_kw, limit_kw)


def optimal_cost(case, later_cost=None, *, extra_kw=None):
    """The first slot's problem, written out from the model's equations.

    `later_cost` maps the later slots' x/β to a cost rate; by default they are known. `extra_kw` is
    further regulation at each bus in the first slot, for finite differences of the cost.
    """
    fleet, operator, slots = case.fleet, case.scenario["operator"], len(case.deviation_hz)

    def column(name):
        return np.tile(fleet[name].to_numpy()[:, None], slots)

    charge, discharge = (cp.Variable((len(fleet), slots), nonneg=True) for _ in range(2))
    power = charge - discharge
    gain_in, gain_out = column("charge_efficiency"), 1 / column("discharge_efficiency")
    stored = cp.multiply(gain_in, charge) - cp.multiply(gain_out, discharge)
    above = column("capacity_kwh") * (column("soc_initial") - column("soc_min"))
    below = column("capacity_kwh") * (column("soc_max") - column("soc_initial"))
    at_bus = (np.arange(len(case.load_kw))[:, None] == fleet.bus.to_numpy() - 1) @ power
    if extra_kw is not None:
        at_bus += np.outer(extra_kw, np.arange(slots) == 0)
    flow = case.beyond @ (at_bus + np.outer(case.load_kw, np.ones(slots)))
    constraints = [
        charge + discharge <= column("power_kw"),
        SLOT_H * cp.cumsum(stored, axis=1) <= below,
        SLOT_H * cp.cumsum(stored, axis=1) >= -above,
        SLOT_H * power[:, 0] <= (below / gain_in)[:, 0],
        SLOT_H * power[:, 0] >= -(above / gain_out)[:, 0],
        cp.abs(flow) <= np.outer(case.limit_kw, np.ones(slots)),
    ]
    if "ramp_kw_per_h" in fleet and slots > 1:
        constraints.append(
            cp.abs(cp.diff(power, axis=1)) <= SLOT_H * column("ramp_kw_per_h")[:, 1:]
        )
    device_cost = cp.sum(
        cp.multiply(column("disruption_cost_per_kw2h"), cp.square(power))
        + cp.multiply(column("loss_cost_per_kwh"), power - stored)
    )
    regulated_hz = cp.sum(at_bus, axis=0) / case.scenario["frequency"]["bias_kw_per_hz"]
    known = slots if later_cost is None else 1
    residual_hz = cp.abs(case.deviation_hz[:known] - regulated_hz[:known])
    own_cost = cp.sum(
        operator["deviation_cost_per_hz_h"] * residual_hz
        + operator["excess_cost_per_hz_h"] * cp.pos(residual_hz - operator["band_hz"])
    )
    if later_cost is not None:
        own_cost += later_cost(regulated_hz[1:])
    problem = cp.Problem(cp.Minimize(SLOT_H * (device_cost + own_cost)), constraints)
    # Clarabel's default regularisation moves the optimum of these nearly linear problems by 4e-6.
    precision = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9)
    problem.solve(cp.CLARABEL, static_regularization_constant=1e-11, **precision)
    assert problem.status == cp.OPTIMAL
    return problem.value
