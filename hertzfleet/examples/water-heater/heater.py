"""A device model: an electric water heater with a well-mixed tank."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from hertzfleet.extend import Device, Window, register

WATER_KWH_PER_LITRE_K = 4.186 / 3600
ROOM_C = 20.0


@register("water_heater")
@dataclass(kw_only=True)
class WaterHeater(Device):
    """Each field is a column of the table, as are those that every Device has."""

    tank_litres: float
    draw_kw: float  # the heat that the taps take, on average over a day
    set_c: float = 60.0
    min_c: float = 50.0
    max_c: float = 75.0
    loss_kw_per_k: float = 0.002
    comfort_cost_per_k2h: float = 0.0005

    def __post_init__(self) -> None:
        if min(self.tank_litres, self.loss_kw_per_k) <= 0 or self.draw_kw < 0:
            raise ValueError("tank_litres and loss_kw_per_k must be above 0, and draw_kw not below")
        if not ROOM_C < self.min_c <= self.set_c <= self.max_c:
            raise ValueError(f"min_c, set_c and max_c must rise in that order, from {ROOM_C:g}")
        if self.rating_kw < 1.5 * self.draw_kw + self.standing_loss_kw:
            raise ValueError("rating_kw is too low to hold set_c at the peak of the draw")

    @property
    def kwh_per_k(self) -> float:
        return self.tank_litres * WATER_KWH_PER_LITRE_K

    @property
    def standing_loss_kw(self) -> float:
        return self.loss_kw_per_k * (self.set_c - ROOM_C)

    def taps_kw(self, window: Window) -> np.ndarray:
        """A synthetic draw, which peaks at 07:00 and 19:00 UTC."""
        hour = (
            window.start.hour + window.start.minute / 60 + window.slot_h * np.arange(window.slots)
        )
        return self.draw_kw * (1 + 0.5 * np.cos(2 * np.pi * (hour - 7) / 12))

    def temperature_c(self, power_kw: Any, state: np.ndarray, window: Window) -> Any:
        """C dT/dt = p − draw − UA (T − room), solved exactly for the end of each slot."""
        keep = np.exp(-window.slot_h * self.loss_kw_per_k / self.kwh_per_k)
        slot = np.arange(window.slots)
        rise_k_per_kw = np.tril(keep ** abs(slot[:, None] - slot)) * (1 - keep) / self.loss_kw_per_k
        unheated_c = ROOM_C + (state[0] - ROOM_C) * keep ** (slot + 1)
        return unheated_c + rise_k_per_kw @ (power_kw - self.taps_kw(window))

    def initial_state(self) -> float:
        return self.set_c

    def schedule_kw(self, window: Window) -> np.ndarray:
        return self.taps_kw(window) + self.standing_loss_kw

    def constraints(
        self, power_kw: cp.Expression, state: np.ndarray, window: Window
    ) -> list[cp.Constraint]:
        tank_c = self.temperature_c(power_kw, state, window)
        return [power_kw >= 0, tank_c >= self.min_c, tank_c <= self.max_c]

    def cost_per_h(
        self, power_kw: cp.Expression, state: np.ndarray, window: Window
    ) -> cp.Expression:
        tank_c = self.temperature_c(power_kw, state, window)
        return self.comfort_cost_per_k2h * cp.square(tank_c - self.set_c)

    def advance(self, power_kw: float, state: np.ndarray, window: Window) -> np.ndarray:
        return self.temperature_c(power_kw, state, window)

    def energy_and_room_kwh(self, state: np.ndarray) -> tuple[float, float]:
        return self.kwh_per_k * (state[0] - self.min_c), self.kwh_per_k * (self.max_c - state[0])
