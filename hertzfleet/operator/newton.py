"""Newton's method on the prices, from the slopes that the devices report.

The model's slope is S + μ S₀ + X. S is exact only until some device meets a limit or leaves one,
so μ shortens steps as a trust region does. X remembers the stiffness that nearby answers showed
and S lacks: without it, a small fleet overshoots the same narrow range of prices again and again.
"""

from dataclasses import dataclass

import numpy as np

from hertzfleet.arrays import Floats
from hertzfleet.messages import Outlook, Response
from hertzfleet.operator.problem import Quote, SlotProblem
from hertzfleet.operator.step import ResponseModel, base_slopes, best_quote, model_at_rest

FIRST_DAMPING = 0.03
LEAST_DAMPING = 1e-9
DAMPING_GROWTH = 4.0
STIFFNESS_LEFT_BEHIND = 0.35  # the share of it that still counts after a step away from it
TINY = 1e-300


@dataclass(frozen=True)
class Point:
    price_per_kwh: Floats
    regulation_kw: Floats
    slope: Floats
    cost: float


class Newton:
    wants_slope = True
    answers_blended = 8
    blends_every = 1

    def __init__(self, fleet: Outlook) -> None:
        self._base_slope = base_slopes(fleet)
        self._model = model_at_rest(fleet)
        self._damping = FIRST_DAMPING
        self._stiffness = np.zeros_like(self._base_slope)
        self._last: Quote | None = None
        self._centre: Point | None = None  # the best price so far
        self._bound = -np.inf

    def restart(self) -> None:
        self._bound = -np.inf

    def propose(self, problem: SlotProblem) -> Quote:
        self._last = best_quote(problem, self._model, self._last)
        return self._last

    def learn(self, problem: SlotProblem, quote: Quote, response: Response) -> None:
        assert response.slope is not None
        point = Point(
            quote.price_per_kwh, response.regulation_kw, response.slope, float(response.cost.sum())
        )
        bound, centre = problem.lower_bound(quote, response), self._centre
        if centre is not None and bound < self._bound - 1e-12 * abs(bound):
            self._damping = min(self._damping * DAMPING_GROWTH, 1.0)
            self._stiffness += self._missed_stiffness(centre, point)
        else:
            if centre is not None:
                easing = self._easing(problem, quote, centre, point, bound)
                self._damping = max(self._damping / easing, LEAST_DAMPING)
                self._stiffness /= easing
                self._stiffness += STIFFNESS_LEFT_BEHIND * self._missed_stiffness(point, centre)
            self._centre = centre = point
            self._bound = bound
        slope = centre.slope + self._damping * self._base_slope + self._stiffness
        self._model = ResponseModel(centre.price_per_kwh, centre.regulation_kw, slope)

    def _easing(
        self, problem: SlotProblem, quote: Quote, centre: Point, point: Point, bound: float
    ) -> float:
        """By how much to loosen the model: most when the bound rose by more than it predicted."""
        change = point.price_per_kwh - centre.price_per_kwh
        moved_kw = point.regulation_kw - centre.regulation_kw
        expected_kw = self._model.predict_kw(point.price_per_kwh) - centre.regulation_kw
        unexplained_kw = moved_kw - _times(centre.slope, change)
        if np.linalg.norm(unexplained_kw) <= 0.05 * np.linalg.norm(expected_kw - moved_kw):
            return 30.0  # S alone was right
        pay_per_h = np.vdot(centre.regulation_kw, point.price_per_kwh)
        pay_per_h += np.vdot(expected_kw, change) / 2
        predicted = centre.cost + problem.slot_h * (quote.own_bound_per_h - pay_per_h)
        if not np.isfinite(self._bound):
            return 3.0
        ratio = (bound - self._bound) / max(predicted - self._bound, TINY)
        return 8.0 if ratio > 1.1 else 3.0 if ratio > 0.3 else 2.0

    def _missed_stiffness(self, here: Point, there: Point) -> Floats:
        """A matrix for each node that explains what S at `here` misses of the answer at `there`.

        What the slope at `there` has in addition comes first, since it knows that energy moved into
        one slot must come out of another. A secant explains the rest.
        """
        change = there.price_per_kwh - here.price_per_kwh
        missed_kw = there.regulation_kw - here.regulation_kw - _times(here.slope, change)
        missed = np.sum(missed_kw * change, axis=1)
        stiffness = np.zeros_like(here.slope)
        base = self._base_slope[:, 0, 0]
        nodes = np.flatnonzero(missed > 1e-9 * base * np.sum(change**2, axis=1))
        if not len(nodes):
            return stiffness
        change, missed_kw, missed = change[nodes], missed_kw[nodes], missed[nodes]
        extra = _positive_part(there.slope[nodes] - here.slope[nodes])
        explained = np.sum(_times(extra, change) * change, axis=1)
        extra_share = missed / np.maximum(explained, missed)
        secant_share = np.clip(1 - explained / missed, 0, 1)
        stiffness[nodes] = extra_share[:, None, None] * extra
        stiffness[nodes] += secant_share[:, None, None] * _secant(change, missed_kw, base[nodes])
        return stiffness


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _positive_part(matrices: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.transpose(0, 2, 1)


def _secant(change: Floats, missed_kw: Floats, base: Floats) -> Floats:
    """The mean of a diagonal and a rank-one matrix that each map `change` to about `missed_kw`."""
    squares = change**2
    # A slot whose price hardly changed tells nothing of its slope.
    by_slot = missed_kw * change / (squares + 0.003 * squares.mean(axis=1, keepdims=True))
    diagonal = np.clip(by_slot, 0, base[:, None])[:, :, None] * np.eye(change.shape[1])
    length = np.maximum(np.sum(missed_kw * change, axis=1), np.sum(missed_kw**2, axis=1) / base)
    return (diagonal + missed_kw[:, :, None] * missed_kw[:, None, :] / length[:, None, None]) / 2
