"""S = ∂power/∂price: 1/(2a) times the projection onto the moves that the tight limits leave free.

Each function adds a device's upper triangle to a sum, as whole numbers of the sum's quantum.
"""

import numpy as np

from hertzfleet.agents.kernel.face import factorise
from hertzfleet.agents.kernel.records import Record, Records, compiled
from hertzfleet.arrays import Floats


@compiled
def add_level_slopes(slots: Records, scale: float, gains: Floats, total: Floats) -> None:
    """I − g gᵀ/|g|² over the free slots of each run, for a plan that no ramp limit holds."""
    first, norm = 0, 0.0
    for last in range(len(slots)):
        gains[last] = slots[last].gain
        norm += gains[last] * gains[last]
        if slots[last].level == 0 and last < len(slots) - 1:
            continue
        tight = slots[last].level != 0 and slots[last].value != 0.0
        for t in range(first, last + 1):
            if gains[t] != 0.0:
                weight = scale * gains[t] / norm if tight else 0.0
                total[t, t] += np.rint(scale - weight * gains[t])
                for s in range(t + 1, last + 1 if tight else 0):
                    total[t, s] -= np.rint(weight * gains[s])
        first, norm = last + 1, 0.0


@compiled
def add_ramp_slopes(
    device: Record,
    slots: Records,
    limits: Records,
    runs: Records,
    scale: float,
    normals: Floats,
    total: Floats,
) -> None:
    """The mean over each free block, less the part along each run's normal."""
    horizon = len(slots)
    count = factorise(device, slots, limits, runs)
    _orthogonal_normals(slots, runs, count, normals)
    row = normals[horizon]
    first = 0
    while first < horizon:
        end = slots[first].block_end
        if slots[first].free:
            for s in range(first, horizon):
                row[s] = 1.0 / (end - first) if s < end else 0.0
            for k in range(count):
                weight = normals[k, first] / runs[k].pivot
                for s in range(first, horizon if weight != 0.0 else 0):
                    row[s] -= weight * normals[k, s]
            for t in range(first, end):
                for s in range(t, horizon):
                    total[t, s] += np.rint(scale * row[s])
        first = end


@compiled
def _orthogonal_normals(slots: Records, runs: Records, count: int, normals: Floats) -> None:
    """Each run's gains, averaged over free blocks and made orthogonal by the factors L."""
    for k in range(count):
        first = 0
        while first < len(slots):
            end, weight = slots[first].block_end, 0.0
            for t in range(first, end if slots[first].free else 0):
                weight += slots[t].gain / (end - first) if slots[t].run == k else 0.0
            if k >= 1:
                weight -= runs[k].back_one * normals[k - 1, first]
            if k >= 2:
                weight -= runs[k].back_two * normals[k - 2, first]
            for t in range(first, end):
                normals[k, t] = weight
            first = end
