"""The operator's subproblem under `cvar`, by an interior-point method that knows its structure.

    min over 0 ≤ u ≤ upper,  max over w:   ½ uᵀ H u + (g + E w)ᵀ u − CVaR(‖w − sample‖₁)

w is the presumed profile of paper B, and E puts it into the rows that measure |x − w|. The CVaR is
B(18)'s linear program, with l ≥ |w − sample|, m ≥ Σ l − η and m ≥ 0. Those variables are
eliminated sample by sample, so a step costs samples × slots² where a general solver pays for a
system of samples × slots unknowns. Every iterate is feasible, so stopping early spoils no bound.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hertzfleet.arrays import Floats
from hertzfleet.operator.tail_steps import System, eliminate_samples, newton_step, reduced_system

MOST_STEPS = 60
STEP_BACK = 0.995  # from the boundary


class TailSolution(NamedTuple):
    presumed: Floats  # w
    tail_price: Floats  # Eᵀ u: a subgradient of the CVaR ...
    tail_offset: float  # ... for which CVaR(w) ≥ tail_price · w − tail_offset at every w


class Parts(NamedTuple):
    """Views of a vector with one entry for each inequality."""

    above: Floats  # l ≥ w − sample, (samples, slots)
    below: Floats  # l ≥ sample − w
    beyond: Floats  # m ≥ Σ l − η, (samples,)
    within: Floats  # m ≥ 0
    low: Floats  # u ≥ 0, (rows,)
    high: Floats  # u ≤ upper


class TailProgram:
    def __init__(
        self,
        hessian: Floats,
        gradient: Floats,
        upper: Floats,
        embedding: Floats,
        samples: Floats,
        tail_count: float,
    ) -> None:
        """The CVaR is the mean of the `tail_count` largest errors. Data should be of order 1."""
        self._hessian, self._embedding, self._samples = hessian, embedding, samples
        count, rows = len(samples), len(upper)
        ends = np.cumsum([0, samples.size, samples.size, count, count, rows, rows]).tolist()
        self._spans = [slice(first, end) for first, end in pairwise(ends)]
        self._slacks, self._duals = np.empty((2, ends[-1]))
        self._largest_share = 1 / tail_count
        self._presumed = np.median(samples, axis=0)

        slack, dual = self._parts(self._slacks), self._parts(self._duals)
        distance = self._presumed - samples
        slack.above[:] = np.abs(distance) + 1 - distance
        slack.below[:] = np.abs(distance) + 1 + distance
        totals = np.abs(distance).sum(axis=1)
        threshold = np.sort(totals)[-int(np.ceil(tail_count))]
        slack.within[:] = np.maximum(totals - threshold, 0) + 1
        slack.beyond[:] = np.maximum(threshold - totals, 0) + 1
        dual.above[:] = dual.below[:] = 0.5 / count
        dual.beyond[:] = 1 / count
        dual.within[:] = self._largest_share - 1 / count
        slack.low[:] = np.minimum(upper / 2, 0.5)
        slack.high[:] = upper - slack.low
        pressure = hessian @ slack.low + gradient + embedding @ self._presumed
        dual.low[:] = np.maximum(pressure, 0) + 0.1 / slack.low
        dual.high[:] = dual.low - pressure

    def _parts(self, vector: Floats) -> Parts:
        above, below, *others = (vector[span] for span in self._spans)
        shape = self._samples.shape
        return Parts(above.reshape(shape), below.reshape(shape), *others)

    def solve(self, tolerance: float) -> TailSolution:
        """Mehrotra's predictor and corrector, until the duality gap is within `tolerance`."""
        slacks, duals = self._slacks, self._duals
        slack_step, dual_step = np.empty((2, len(slacks)))
        presumed_step = np.empty_like(self._presumed)
        system = reduced_system(len(self._samples), self._embedding)
        for _ in range(MOST_STEPS):
            gap = slacks @ duals
            if gap <= tolerance or not self._factorise(system):
                break
            reach = newton_step(system, slacks, duals, -duals, slack_step, dual_step, presumed_step)
            length = min(reach, 1.0)
            predicted = (1 - length) * gap + length**2 * (slack_step @ dual_step)
            target = max((predicted / gap) ** 3 * gap, tolerance / 2) / len(slacks)
            pull = (target - slack_step * dual_step) / slacks - duals
            reach = newton_step(system, slacks, duals, pull, slack_step, dual_step, presumed_step)
            if not np.isfinite(presumed_step.sum()):
                break
            length = min(STEP_BACK * reach, 1.0)
            slacks += length * slack_step
            duals += length * dual_step
            self._presumed += length * presumed_step
        return TailSolution(self._presumed, *self._subgradient())

    def _factorise(self, system: System) -> bool:
        """Reduce the Newton system to the rows' multipliers. False if rounding has taken over."""
        np.divide(self._duals, self._slacks, out=system.ratios)
        diagonal = np.zeros(len(self._presumed))
        eliminate_samples(system, self._slacks, self._duals, diagonal)
        curvature = (system.centred.T * system.weight) @ system.centred + np.diag(diagonal)
        root, failed = lapack.dpotrf(curvature, lower=True)
        if failed:
            return False
        # As a product with its own transpose it is exactly symmetric, which parallel rows need.
        root = lapack.dtrtri(root, lower=True)[0]
        np.matmul(root.T, root, out=system.flexibility)
        rows = self._embedding @ root.T
        matrix = self._hessian + rows @ rows.T
        low, high = system.ratios[self._spans[4]], system.ratios[self._spans[5]]
        np.fill_diagonal(matrix, (1 + 1e-14) * matrix.diagonal() + low + high)
        system.factor[:], failed = lapack.dpotrf(matrix, lower=True)
        return not failed

    def _subgradient(self) -> tuple[Floats, float]:
        """From the duals, with their rounding errors removed so that the bound is valid."""
        dual = self._parts(self._duals)
        sides = (dual.above - dual.below) / (dual.above + dual.below)
        shares = np.minimum(dual.beyond / max(dual.beyond.sum(), 1), self._largest_share)
        signed = shares[:, None] * sides
        return signed.sum(axis=0), float(np.vdot(signed, self._samples))
