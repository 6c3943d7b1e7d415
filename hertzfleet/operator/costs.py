"""The operator's own cost: a convex function of the fleet's total regulation in each slot.

Costs here are rates. Multiplying by the slot length gives money.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hertzfleet.arrays import Floats, Ints


@dataclass(frozen=True)
class FrequencyCost:
    """constant + Σₖ weightₖ · max(signₖ · (x[slotₖ] − kneeₖ), 0), with x in kW.

    Any convex piecewise-linear cost of one slot's regulation that is bounded below has this form.
    """

    slot: Ints
    sign: Floats
    knee_kw: Floats
    weight_per_kwh: Floats
    constant_per_h: float = 0.0

    def __add__(self, other: "FrequencyCost") -> "FrequencyCost":
        return FrequencyCost(
            np.concatenate([self.slot, other.slot]),
            np.concatenate([self.sign, other.sign]),
            np.concatenate([self.knee_kw, other.knee_kw]),
            np.concatenate([self.weight_per_kwh, other.weight_per_kwh]),
            self.constant_per_h + other.constant_per_h,
        )

    def rate_per_h(self, total_kw: Floats) -> float:
        beyond_kw = np.maximum(self.sign * (total_kw[self.slot] - self.knee_kw), 0)
        return float(self.constant_per_h + self.weight_per_kwh @ beyond_kw)


def hinges(
    slot: ArrayLike, sign: ArrayLike, knee_kw: ArrayLike, weight_per_kwh: ArrayLike
) -> FrequencyCost:
    """Σ weight · max(sign · (x[slot] − knee), 0), with the arguments broadcast together."""
    slots, signs, knees, weights = np.broadcast_arrays(
        *(np.atleast_1d(np.asarray(part, float)) for part in (slot, sign, knee_kw, weight_per_kwh))
    )
    if (weights < 0).any():
        raise ValueError("a hinge with a negative weight would make the cost non-convex")
    used = weights > 0
    return FrequencyCost(slots[used].astype(np.int64), signs[used], knees[used], weights[used])


def outside(
    slot: ArrayLike, low_kw: ArrayLike, high_kw: ArrayLike, weight_per_kwh: ArrayLike
) -> FrequencyCost:
    """Σ weight · [max(low − x, 0) + max(x − high, 0)]."""
    return hinges(slot, -1, low_kw, weight_per_kwh) + hinges(slot, 1, high_kw, weight_per_kwh)


@dataclass(frozen=True)
class Objective:
    """κ, ρ, ε and β: what a residual r = deviation − x/β costs."""

    deviation_cost_per_hz_h: float
    excess_cost_per_hz_h: float
    band_hz: float
    bias_kw_per_hz: float

    def residual_cost(self, slot: ArrayLike, deviation_hz: ArrayLike) -> FrequencyCost:
        """κ |r| + ρ max(|r| − ε, 0), for deviations that are known."""
        needed_kw = self.bias_kw_per_hz * np.asarray(deviation_hz)
        weight_per_kwh = self.deviation_cost_per_hz_h / self.bias_kw_per_hz
        return outside(slot, needed_kw, needed_kw, weight_per_kwh) + self.excess_cost(
            slot, deviation_hz, deviation_hz
        )

    def excess_cost(self, slot: ArrayLike, low_hz: ArrayLike, high_hz: ArrayLike) -> FrequencyCost:
        """ρ [max(hi − ε − x/β, 0) + max(x/β − lo − ε, 0)], for deviations from lo to hi."""
        return outside(
            slot,
            self.bias_kw_per_hz * (np.asarray(high_hz) - self.band_hz),
            self.bias_kw_per_hz * (np.asarray(low_hz) + self.band_hz),
            self.excess_cost_per_hz_h / self.bias_kw_per_hz,
        )
