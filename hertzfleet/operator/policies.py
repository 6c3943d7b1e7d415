"""Policies: what the operator adds to the current slot's cost, to value the slots after it."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from hertzfleet.arrays import Floats
from hertzfleet.errors import InputError
from hertzfleet.messages import Outlook
from hertzfleet.operator import samples
from hertzfleet.operator.costs import FrequencyCost, Objective, hinges
from hertzfleet.operator.settings import OperatorSettings
from hertzfleet.settings import TimeSettings


@dataclass(frozen=True)
class History:
    """Mean deviations of earlier slots, oldest first, with NaN in gaps."""

    deviation_hz: Floats
    start: datetime  # of the first value, on the record's own clock
    run_start: datetime  # of the run's first slot, on the same clock
    source: str  # for messages


@dataclass(frozen=True)
class Situation:
    """All that a policy may know in one slot."""

    slot: int
    horizon: int
    # The history and then the run's slots before this one, with a NaN between if they do not join.
    past_hz: Floats
    deviation_hz: float
    future_hz: Floats  # the horizon's later slots; empty unless the policy sees the future
    fleet: Outlook
    seed: int

    @property
    def rng(self) -> np.random.Generator:
        """A fresh generator that gives the same draws whenever this slot is run."""
        return np.random.default_rng([self.seed, self.slot])


class Policy:
    """Values later slots. Subclass it and write `later_cost` to add a policy of your own.

    A slot may be run again after a fault, so keep no state between slots.
    """

    sees_future = False
    plans_ahead = True  # False cuts the horizon to one slot

    def __init__(
        self, settings: OperatorSettings, objective: Objective, time: TimeSettings
    ) -> None:
        self.settings = settings
        self.objective = objective
        self.time = time

    def horizon(self, slot: int) -> int:
        return min(self.time.horizon_slots, self.time.slots - slot) if self.plans_ahead else 1

    def history_slots(self) -> int:
        """How many slots of history a synthetic record should supply; 0 if none is used."""
        return 0

    def learn(self, history: History) -> None:
        """Look at the history once, before the run. Raise InputError if it is too short."""

    def later_cost(self, situation: Situation) -> FrequencyCost:
        """The term for later slots. Slot 0 of the cost is the current slot."""
        raise NotImplementedError

    def figures(self, situation: Situation, total_kw: Floats) -> dict[str, float]:
        """Further columns for the `slots` table, given the planned regulation."""
        return {}


class Myopic(Policy):
    """Looks no further than the current slot."""

    plans_ahead = False

    def later_cost(self, situation: Situation) -> FrequencyCost:
        return hinges([], [], [], [])


class Perfect(Policy):
    """B(11): knows the true deviations over the horizon."""

    sees_future = True

    def later_cost(self, situation: Situation) -> FrequencyCost:
        return self.objective.residual_cost(np.arange(1, situation.horizon), situation.future_hz)


class Chance(Policy):
    """A(22) as a penalty: plan later slots to hold the band in every sampled window."""

    def sample_count(self, later_slots: int) -> int:
        bound = samples.SAMPLE_BOUNDS[self.settings.sample_bound]
        return bound(later_slots, self.settings.risk, 1 - self.settings.confidence)

    def history_slots(self) -> int:
        later_slots = self.horizon(0) - 1
        return 4 * (self.sample_count(later_slots) + later_slots) if later_slots else 0

    def learn(self, history: History) -> None:
        later_slots = self.horizon(0) - 1
        if not later_slots:
            return
        needed = self.sample_count(later_slots)
        found = len(samples.window_starts(history.deviation_hz, later_slots))
        if found >= needed:
            return
        settings = self.settings
        risk = samples.supported_risk(
            later_slots, found, 1 - settings.confidence, settings.sample_bound
        )
        support = f"That supports a risk of {risk:g}" if risk else "That supports no risk below 1"
        raise InputError(
            f"{history.source}: too little history for operator.risk = {settings.risk:g}. It needs "
            f"{needed} windows of {later_slots} slots from before the run, and there are {found}. "
            f"{support}. Start later, set frequency.history_file, or raise operator.risk."
        )

    def later_cost(self, situation: Situation) -> FrequencyCost:
        if situation.horizon == 1:
            return hinges([], [], [], [])
        low_hz, high_hz = self._envelope_hz(situation)
        return self.objective.excess_cost(np.arange(1, situation.horizon), low_hz, high_hz)

    def _envelope_hz(self, situation: Situation) -> tuple[Floats, Floats]:
        later_slots = situation.horizon - 1
        windows_hz = samples.draw_windows(
            situation.past_hz, later_slots, self.sample_count(later_slots), situation.rng
        )
        return windows_hz.min(axis=0), windows_hz.max(axis=0)
