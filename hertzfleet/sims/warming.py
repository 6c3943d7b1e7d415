"""Loading what an actor would otherwise load during the first slot, and be timed for."""

import functools
import sys
from datetime import UTC, datetime
from importlib import import_module

import numpy as np


def warm_up(held: object) -> None:
    """Prepare this process for `held`, which may have a `warm_up` method of its own."""
    if own_warm_up := getattr(held, "warm_up", None):
        own_warm_up()
    if "hertzfleet.agents.batteries" in sys.modules:
        compile_kernel()
    if "hertzfleet.operator.clearing" in sys.modules:
        compile_price_step()
        import_module("power_grid_model")


@functools.cache
def compile_kernel() -> None:
    """Compile the devices' kernel, or load it from Numba's cache, by planning one battery."""
    from hertzfleet.agents.batteries import Agents
    from hertzfleet.agents.generate import generate_fleet
    from hertzfleet.agents.settings import FleetSettings
    from hertzfleet.settings import TimeSettings

    time = TimeSettings.model_validate({"start": datetime(2025, 1, 1, tzinfo=UTC), "slots": 1})
    fleet = generate_fleet(FleetSettings.model_validate({"count": 1}), seed=0)
    Agents(fleet, time).open_slot(0, 1)


@functools.cache
def compile_price_step() -> None:
    from hertzfleet.operator.box_qp import solve_box_qp

    solve_box_qp(np.eye(2) + 1, -np.ones(2), np.ones(2), np.zeros(2))
