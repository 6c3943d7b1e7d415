"""A policy: expect the present deviation to fade as fast as past ones did."""

import numpy as np

from hertzfleet import InputError
from hertzfleet.extend import FrequencyCost, History, Policy, Situation, register


@register("fading")
class Fading(Policy):
    def history_slots(self) -> int:
        return 2000

    def learn(self, history: History) -> None:
        """The least-squares φ in: next deviation = φ × this deviation."""
        now_hz, next_hz = history.deviation_hz[:-1], history.deviation_hz[1:]
        known = np.isfinite(now_hz + next_hz)
        now_hz, next_hz = now_hz[known], next_hz[known]
        if not now_hz.any():
            raise InputError(f"{history.source}: has no history to learn from. Start later.")
        self.kept_share = float(now_hz @ next_hz / (now_hz @ now_hz))

    def later_cost(self, situation: Situation) -> FrequencyCost:
        later = np.arange(1, situation.horizon)
        return self.objective.residual_cost(later, situation.deviation_hz * self.kept_share**later)
