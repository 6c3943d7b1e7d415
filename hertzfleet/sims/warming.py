"""Loading what an actor would otherwise load during the first slot, and be timed for."""

import sys
from datetime import UTC, datetime
from importlib import import_module


def warm_up(held: object) -> None:
    """Prepare this process for `held`, which may have a `warm_up` method of its own."""
    if own_warm_up := getattr(held, "warm_up", None):
        own_warm_up()
    if "hertzfleet.agents.batteries" in sys.modules:
        compile_kernel()
    if "hertzfleet.operator.clearing" in sys.modules:
        for module in ("scipy.optimize", "power_grid_model"):
            import_module(module)


def compile_kernel() -> None:
    """Compile the devices' kernel, or load it from Numba's cache, by planning one battery."""
    from hertzfleet.agents.batteries import Agents
    from hertzfleet.agents.generate import generate_fleet
    from hertzfleet.agents.settings import FleetSettings
    from hertzfleet.settings import TimeSettings

    time = TimeSettings(start=datetime(2025, 1, 1, tzinfo=UTC), slots=1)
    fleet = generate_fleet(FleetSettings.model_validate({"count": 1}), seed=0)
    Agents(fleet, time).open_slot(0, 1)
