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
from scipy.linalg import cho_factor, cho_solve

from hertzfleet.arrays import Floats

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
        for _ in range(MOST_STEPS):
            gap = slacks @ duals
            if gap <= tolerance or not self._factorise():
                break
            slack_step, dual_step, _ = self._direction(-duals)
            length = min(self._reach(slack_step, dual_step), 1.0)
            predicted = (1 - length) * gap + length**2 * (slack_step @ dual_step)
            target = max((predicted / gap) ** 3 * gap, tolerance / 2) / len(slacks)
            pull = (target - slack_step * dual_step) / slacks - duals
            slack_step, dual_step, presumed_step = self._direction(pull)
            length = min(STEP_BACK * self._reach(slack_step, dual_step), 1.0)
            if not np.isfinite(length):
                break
            slacks += length * slack_step
            duals += length * dual_step
            self._presumed += length * presumed_step
        return TailSolution(self._presumed, *self._subgradient())

    def _subgradient(self) -> tuple[Floats, float]:
        """From the duals, with their rounding errors removed so that the bound is valid."""
        dual = self._parts(self._duals)
        sides = (dual.above - dual.below) / (dual.above + dual.below)
        shares = np.minimum(dual.beyond / max(dual.beyond.sum(), 1), self._largest_share)
        signed = shares[:, None] * sides
        return signed.sum(axis=0), float(np.vdot(signed, self._samples))

    def _reach(self, slack_step: Floats, dual_step: Floats) -> float:
        """How far along a direction everything stays positive."""
        fastest = np.minimum((slack_step / self._slacks).min(), (dual_step / self._duals).min())
        return float(1 / np.maximum(-fastest, 1e-12))

    def _factorise(self) -> bool:
        """Reduce the Newton system to the rows' multipliers. False if rounding has taken over."""
        self._ratios = self._duals / self._slacks
        ratio, dual = self._parts(self._ratios), self._parts(self._duals)
        # Rounding pulls the two prices of w apart, and the next step closes the difference.
        self._price_error = (dual.above - dual.below).sum(axis=0)
        self._price_error -= self._parts(self._slacks).low @ self._embedding
        self._give = 1 / (ratio.above + ratio.below)
        self._side = (ratio.above - ratio.below) * self._give
        self._weight = 1 / (1 / ratio.beyond + 1 / ratio.within + self._give.sum(axis=1))
        self._centred = self._side - self._weight @ self._side / self._weight.sum()
        curvature = (self._centred.T * self._weight) @ self._centred
        curvature += np.diag(4 * np.einsum("jk,jk->k", ratio.above * self._give, ratio.below))
        try:
            root = np.linalg.inv(np.linalg.cholesky(curvature))
            self._flexibility = root.T @ root  # exactly symmetric, which parallel rows need
            system = self._hessian + self._embedding @ self._flexibility @ self._embedding.T
            system += np.diag(ratio.low + ratio.high + 1e-14 * system.diagonal())
            self._factor = cho_factor(system, check_finite=False)
        except np.linalg.LinAlgError:
            return False
        return True

    def _direction(self, pulls: Floats) -> tuple[Floats, Floats, Floats]:
        """The steps with dual step = pull − ratio · slack step that keep every equality."""
        pull, ratio = self._parts(pulls), self._parts(self._ratios)
        give, side, weight = self._give, self._side, self._weight
        both = pull.above + pull.below
        push = pull.beyond / ratio.beyond - pull.within / ratio.within
        push += np.einsum("jk,jk->j", give, both)
        drift = (pull.above - pull.below - side * both).sum(axis=0) + weight * push @ self._centred
        drift += self._price_error
        right = pull.low - pull.high + self._embedding @ (self._flexibility @ drift)
        multiplier_step = cho_solve(self._factor, right, check_finite=False)
        presumed_step = self._flexibility @ (self._embedding.T @ multiplier_step - drift)

        moved = side @ presumed_step + push
        threshold_step = weight @ moved / weight.sum()
        share_step = weight * (moved - threshold_step)
        distance_step = side * presumed_step + (both - share_step[:, None]) * give
        slack_steps = np.empty_like(pulls)
        step = self._parts(slack_steps)
        np.subtract(distance_step, presumed_step, out=step.above)
        np.add(distance_step, presumed_step, out=step.below)
        step.within[:] = (pull.within + share_step) / ratio.within
        step.beyond[:] = (pull.beyond - share_step) / ratio.beyond
        step.low[:], step.high[:] = multiplier_step, -multiplier_step
        return slack_steps, pulls - self._ratios * slack_steps, presumed_step
