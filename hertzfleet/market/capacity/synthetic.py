"""A seeded synthetic regulation signal, with the statistics of a measured record.

Draws are keyed by the seed and the calendar day, so an hour never depends on the run around it.
"""

from dataclasses import dataclass

import numpy as np

from hertzfleet.arrays import Floats
from hertzfleet.market.capacity.settings import SignalName

_STREAM = 0x516A1  # keeps these draws apart from others made from the same seed
_DAY_S = 86_400


@dataclass(frozen=True)
class SignalModel:
    """offset + a slow and a fast autoregression, smoothed, then clipped to ±1."""

    label: str
    step_s: int
    offset: float
    slow_std: float
    slow_s: float  # time constants
    fast_std: float
    fast_s: float
    smoothing_s: float


# Fitted to each record's mean, spread, spread of hourly means, mileage and autocorrelation.
SIGNAL_MODELS: dict[SignalName, SignalModel] = {
    "caiso": SignalModel("CAISO 2016", 4, -0.106, 1.05, 2600, 0.45, 50, 10.9),
    "pjm": SignalModel("PJM August 2017", 2, -0.57, 0.59, 640, 0.0, 50, 105),
}


def synthetic_signal(model: SignalModel, start_s: int, hours: int, seed: int) -> Floats:
    """(hours, steps), from `start_s` seconds after 1970."""
    days = range(start_s // _DAY_S, (start_s + 3600 * hours - 1) // _DAY_S + 1)
    signal = np.concatenate([_day(model, day, seed) for day in days])
    first = start_s % _DAY_S // model.step_s
    return signal[first : first + hours * 3600 // model.step_s].reshape(hours, -1)


def _day(model: SignalModel, day: int, seed: int) -> Floats:
    """Filtered from the start of the day before, which is long enough to forget that start."""
    steps = _DAY_S // model.step_s
    keys = ([seed, _STREAM, each % 2**32] for each in (day - 1, day))
    shocks = np.hstack([np.random.default_rng(key).standard_normal((2, steps)) for key in keys])
    delay = np.exp(-2j * np.pi * np.fft.rfftfreq(2 * steps))
    signal = np.full(steps, model.offset)
    parts = (model.slow_std, model.slow_s), (model.fast_std, model.fast_s)
    for noise, (std, memory_s) in zip(shocks, parts, strict=True):
        a, b = np.exp(-model.step_s / memory_s), np.exp(-model.step_s / model.smoothing_s)
        variance = (1 + a * b) / ((1 - a * b) * (1 - a**2) * (1 - b**2))
        filtered = np.fft.irfft(np.fft.rfft(noise) / ((1 - a * delay) * (1 - b * delay)))
        signal += std / np.sqrt(variance) * filtered[steps:]
    return signal.clip(-1, 1)
