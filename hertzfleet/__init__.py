"""Co-simulation of batteries and vehicles that regulate grid frequency from a feeder.

The names in `__all__` are the public interface. Every submodule is internal, and may change.
"""

from hertzfleet.api import open_run, run
from hertzfleet.errors import InputError, RunError
from hertzfleet.sims.runs import Run

__all__ = ["InputError", "Run", "RunError", "open_run", "run"]
