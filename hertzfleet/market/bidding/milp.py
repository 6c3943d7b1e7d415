"""Stating a mixed-integer program a block at a time, and solving it on HiGHS."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hertzfleet.arrays import Floats, Ints
from hertzfleet.errors import RunError
from hertzfleet.market import highs

REPORT_EVERY_S = 5.0
PATIENCE_AFTER_INTERRUPT_S = 3.0
Term = tuple[ArrayLike, ArrayLike]  # coefficients, and the variables that they multiply


class InfeasibleError(RunError):
    """The program has no solution."""


class Program:
    """A maximisation. Variables are known by their indices."""

    def __init__(self) -> None:
        self.size = self._height = 0
        self._columns: list[tuple[Floats, ...]] = []
        self._gains: list[tuple[np.ndarray, ...]] = []
        self._entries: list[tuple[np.ndarray, ...]] = []
        self._sides: list[tuple[Floats, Floats]] = []

    def variables(self, count: int, low: ArrayLike, high: ArrayLike, whole: bool = False) -> Ints:
        self._columns.append(tuple(np.full(count, part, float) for part in (low, high, whole)))
        self.size += count
        return np.arange(self.size - count, self.size)

    def binaries(self, count: int) -> Ints:
        return self.variables(count, 0, 1, whole=True)

    def earn(self, coefficients: ArrayLike, variables: ArrayLike) -> None:
        self._gains.append(tuple(map(np.ravel, _paired(coefficients, variables))))

    def rows(self, *terms: Term, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> None:
        """low ≤ Σ terms ≤ high. A term's first axis runs over the rows; a second is summed."""
        pairs = [_paired(*term) for term in terms]
        count = next((len(values) for values, _ in pairs if len(values) != 1), 1)
        for values, variables in pairs if count else []:
            if len(values) != count:
                values, variables = values.repeat(count, 0), variables.repeat(count, 0)
            row = np.arange(self._height, self._height + count).repeat(values.size // count)
            self._entries.append((values.ravel(), row, variables.ravel()))
        self._sides.append((np.full(count, low, float), np.full(count, high, float)))
        self._height += count

    def row(self, *terms: Term, low: float = -np.inf, high: float = np.inf) -> None:
        """One row, which sums all the entries of each term."""
        for values, variables in (_paired(*term) for term in terms):
            self._entries.append((values, np.full(len(values), self._height), variables))
        self._sides.append((np.array([low], float), np.array([high], float)))
        self._height += 1

    def equal(self, *terms: Term, to: ArrayLike = 0.0) -> None:
        self.rows(*terms, low=to, high=to)

    def load(self) -> tuple[highspy.Highs, Ints]:
        """The relaxation, negated to a minimisation, and the variables that must be whole."""
        low, high, whole = map(np.concatenate, zip(*self._columns, strict=True))
        values, row, column = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_array((values, (row, column)), (self._height, self.size), dtype=float)
        matrix.eliminate_zeros()
        cost = np.zeros(self.size)
        for gain, variables in self._gains:
            np.subtract.at(cost, variables, gain)
        row_low, row_high = map(np.concatenate, zip(*self._sides, strict=True))
        return highs.load(cost, (low, high), matrix, (row_low, row_high)), np.flatnonzero(whole)


def _paired(coefficients: ArrayLike, variables: ArrayLike) -> tuple[Floats, Ints]:
    """Both in one shape. Adding zeros is several times quicker than `np.broadcast_arrays`."""
    values = np.array(coefficients, float, ndmin=1) + np.zeros(np.shape(variables))
    return values, np.zeros(values.shape, np.int64) + np.asarray(variables)


@dataclass(frozen=True)
class Effort:
    """When a solve stops, and where it tells of its progress."""

    gap: float
    time_limit_s: float
    note: Callable[[str], None] = lambda _: None


@dataclass(frozen=True, eq=False)
class Solved:
    values: Floats | None  # None if time ran out before any solution was found
    objective: float
    bound: float  # proven; infinite if there is none yet
    is_timed_out: bool
    binaries: int


def relative_gap(objective: float, bound: float) -> float:
    slack = bound - objective
    return slack / max(abs(objective), 1e-9) if slack > 1e-9 else 0.0


def maximise(program: Program, effort: Effort) -> Solved:
    solver, whole = program.load()
    _set_whole(solver, whole, True)
    solver.setOptionValue("mip_rel_gap", effort.gap)
    solver.setOptionValue("mip_abs_gap", 1e-9)
    solver.setOptionValue("time_limit", effort.time_limit_s)
    _run_interruptibly(solver, effort.note)
    status, info = solver.getModelStatus(), solver.getInfo()
    is_timed_out = status == highspy.HighsModelStatus.kTimeLimit
    if not is_timed_out and status != highspy.HighsModelStatus.kOptimal:
        raise (InfeasibleError if status == highspy.HighsModelStatus.kInfeasible else RunError)(
            f"The bidder's program ended as {solver.modelStatusToString(status)!r}. "
            "Please report this."
        )
    bound = -info.mip_dual_bound
    if not len(whole):
        bound = np.inf if is_timed_out else -info.objective_function_value
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return Solved(None, 0.0, bound, is_timed_out, len(whole))
    values, objective = np.array(solver.getSolution().col_value), -info.objective_function_value
    if polished := _polish(solver, whole, values):
        values, objective = polished.values, -polished.cost
    return Solved(values, objective, max(bound, objective), is_timed_out, len(whole))


def _polish(solver: highspy.Highs, whole: Ints, values: Floats) -> highs.Vertex | None:
    """Solve again with the binaries fixed, since a big M turns their rounding into real slack."""
    fixed = np.rint(values[whole])
    _set_whole(solver, whole, False)
    solver.changeColsBounds(len(whole), whole, fixed, fixed)
    solver.setOptionValue("time_limit", np.inf)
    solver.setOptionValue("primal_feasibility_tolerance", 1e-9)
    solver.clearSolver()
    return highs.try_solve(solver)


def _set_whole(solver: highspy.Highs, variables: Ints, is_whole: bool) -> None:
    solver.changeColsIntegrality(len(variables), variables, np.full(len(variables), is_whole, "u1"))


def _run_interruptibly(solver: highspy.Highs, note: Callable[[str], None]) -> None:
    """HiGHS runs in a thread of its own, so that this one can report and hear Ctrl-C."""
    stop, done, bounds = threading.Event(), threading.Event(), [-np.inf, np.inf]

    def listen(event: highspy.HighsCallbackEvent) -> None:
        bounds[:] = -event.data_out.mip_primal_bound, -event.data_out.mip_dual_bound
        if stop.is_set():
            event.interrupt()

    def work() -> None:
        try:
            solver.run()
        finally:
            done.set()

    solver.cbMipInterrupt.subscribe(listen)
    began = monotonic()
    threading.Thread(target=work, daemon=True).start()
    try:
        while not done.wait(REPORT_EVERY_S):
            note(f"solving for {monotonic() - began:.0f} s: {_standing(*bounds)}")
    finally:
        stop.set()
        done.wait(PATIENCE_AFTER_INTERRUPT_S)


def _standing(objective: float, bound: float) -> str:
    if not np.isfinite([objective, bound]).all():
        return "no bids with a proven bound yet"
    return f"revenue {objective:.6g}, at most {bound:.6g}, gap {relative_gap(objective, bound):.2%}"
