"""The Python interface. The commands are thin layers over it."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from hertzfleet.sims.documents import ScenarioLike, find_document
from hertzfleet.sims.progress import Progress
from hertzfleet.sims.runs import Run
from hertzfleet.sims.sweep.results import Sweep


def run(
    scenario: ScenarioLike,
    *,
    out: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    backend: str = "ray",
    address: str | None = None,
    actors: int | None = None,
    verbosity: int = 1,
) -> Run:
    """Run a scenario, and return its results.

    Args:
        scenario: A TOML file, the name of a built-in example, or a dict with a scenario's keys.
            In a dict, and in `overrides`, a DataFrame or a Series may stand for a file.
        out: A new or empty folder for the results. Default: a new folder under `./runs`.
        overrides: Dotted keys to set, such as `{"operator.method": "central"}`.
        backend: `"ray"`, or `"inline"` to run the same classes in this process.
        address: A Ray cluster to join. Default: the Ray that is running, or else a local one.
        actors: How many actors share the devices.
        verbosity: On standard error: 0 for nothing, 1 for each slot, 2 for each round.

    Raises:
        InputError: With every fault of the input, before anything has started.
        RunError: If the run could not finish. The finished slots stay readable.
    """
    from hertzfleet.sims.runner import Placement, run_document

    document = find_document(scenario).with_overrides(overrides or {})
    folder = Path(out).expanduser() if out is not None else None
    return run_document(document, folder, Placement(backend, address, actors), _log(verbosity))


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    backend: str = "ray",
    address: str | None = None,
    actors: int | None = None,
    verbosity: int = 1,
) -> Sweep:
    """Run a scenario at every combination of some keys' values, and return one table of results.

    A point that fails is marked in the table. Points that have run before are not run again.

    Args:
        scenario: As for `run`. It may carry a grid of its own, in `[sweep]`.
        vary: Values for dotted keys, such as `{"seed": range(5)}`.
        out: A new folder, or an earlier sweep's. Default: a folder under `./runs`.
        overrides: Dotted keys to set at every point.
        backend: `"ray"`, or `"inline"` to run one point after another in this process.
        address: A Ray cluster to join. Default: the Ray that is running, or else a local one.
        actors: How many points run at once. Default: one for each CPU.
        verbosity: On standard error: 0 for nothing, 1 for each point.

    Raises:
        InputError: With every fault of every point, before anything has started.
    """
    from hertzfleet.report.sweep import write_sweep_page
    from hertzfleet.sims.runner import Placement
    from hertzfleet.sims.sweep.framed import checked_driver

    folder = Path(out).expanduser() if out is not None else None
    placement, log = Placement(backend, address, actors), _log(verbosity)
    document = find_document(scenario)
    driver = checked_driver(document, vary or {}, overrides or {}, folder, placement, log)
    return driver.run(lambda results: write_sweep_page(results, log.note))


def resume(
    folder: str | PathLike[str],
    *,
    backend: str | None = None,
    address: str | None = None,
    actors: int | None = None,
    verbosity: int = 1,
) -> Run:
    """Continue a run that stopped, to the results that it would have had undisturbed.

    Args:
        folder: The run folder. One that has finished is returned as it is.
        backend: `"ray"` or `"inline"`. Default: as the run had it.
        address: A Ray cluster to join. Default: the Ray that is running, or else a local one.
        actors: How many actors share the devices.
        verbosity: As for `run`.

    Raises:
        InputError: If the scenario or an input has changed, or the run is still going.
        RunError: If the run could not finish. It can be resumed again.
    """
    from hertzfleet.sims.resuming import resume_folder

    return resume_folder(Path(folder).expanduser(), backend, address, actors, _log(verbosity))


def open_run(folder: str | PathLike[str]) -> Run:
    """Open the results in a run folder."""
    return Run(folder)


def _log(verbosity: int) -> Progress:
    from hertzfleet.report.terminal import TerminalLog

    return TerminalLog(verbose=verbosity > 1) if verbosity > 0 else Progress()
