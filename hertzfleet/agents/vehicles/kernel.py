"""The replay kernel: every device's power and energy at every step of the signal."""

import numpy as np
from numba import njit

from hertzfleet.agents.vehicles.envelope import Tally
from hertzfleet.arrays import Floats, Ints

# Devices stepped together: their ladders and energies stay in the first-level cache.
BLOCK = 256


@njit(cache=True)
def follow_levels(
    rungs_kw: Floats,
    node_edges: Ints,
    levels: Floats,
    kwh_per_kw: Floats,
    energy_kwh: Floats,
    tally: Tally,
) -> Floats:
    """Step devices through a period, and return the power (nodes, steps) that they drew.

    Args:
        rungs_kw: (rungs, devices), with node n's devices from node_edges[n] to node_edges[n + 1].
        levels: (nodes, steps).
        kwh_per_kw: (2, devices): the energy that a step moves, when charging and discharging.
        energy_kwh: (3, devices): now, the lowest so far and the highest so far. Updated in place.
    """
    quanta = np.zeros(levels.shape, dtype=np.int64)
    for node in range(tally.nodes):
        for first in range(node_edges[node], node_edges[node + 1], BLOCK):
            block = slice(first, min(first + BLOCK, node_edges[node + 1]))
            charging, discharging = kwh_per_kw[0][block], kwh_per_kw[1][block]
            now, lowest, highest = energy_kwh[0][block], energy_kwh[1][block], energy_kwh[2][block]
            for step, level in enumerate(levels[node]):
                rung = min(int(level), len(rungs_kw) - 2)
                below, above = rungs_kw[rung][block], rungs_kw[rung + 1][block]
                quanta[node, step] += _step(
                    below, above, level - rung, charging, discharging, now, lowest, highest, tally
                )
    return quanta / tally.per_unit


@njit(inline="always")
def _step(
    below_kw: Floats,
    above_kw: Floats,
    share: float,
    charging: Floats,
    discharging: Floats,
    energy_kwh: Floats,
    lowest_kwh: Floats,
    highest_kwh: Floats,
    tally: Tally,
) -> int:
    """p = below + share (above − below);  E += Δd min(ηc p, p/ηd).  Returns Σ p, in quanta."""
    # Floats near this are one quantum apart, so the bits of a sum with it count quanta. Unlike a
    # sum of floats, or a cast, that is vectorised on any processor, and exact in any order.
    offset = np.float64(1.5 * 2.0**52 / tally.per_unit)
    quanta = 0
    for i in range(len(energy_kwh)):
        power = below_kw[i] + share * (above_kw[i] - below_kw[i])
        energy = energy_kwh[i] + min(power * charging[i], power * discharging[i])
        energy_kwh[i] = energy
        lowest_kwh[i] = min(lowest_kwh[i], energy)
        highest_kwh[i] = max(highest_kwh[i], energy)
        quanta += np.float64(power + offset).view(np.int64) - np.float64(offset).view(np.int64)
    return quanta


@njit(cache=True)
def sum_fixed_powers(
    node: Ints, power_kw: Floats, from_step: Floats, to_step: Floats, steps: int, tally: Tally
) -> Floats:
    """(nodes, steps): the mean of constant powers that may start and end within a step."""
    quanta = np.zeros((tally.nodes, steps))
    for i in range(len(node)):
        for step in range(int(from_step[i]), min(int(to_step[i]) + 1, steps)):
            share = min(to_step[i], step + 1) - max(from_step[i], step)
            quanta[node[i], step] += np.rint(share * power_kw[i] * tally.per_unit)
    return quanta / tally.per_unit
