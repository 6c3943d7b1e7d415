"""The operator's subproblem: the best multipliers, given a linear model of the devices."""

from dataclasses import dataclass

import numpy as np

from hertzfleet.arrays import Floats
from hertzfleet.messages import Outlook
from hertzfleet.operator.box_qp import solve_box_qp
from hertzfleet.operator.problem import Quote, SlotProblem

MOST_LIMIT_PASSES = 12


@dataclass(frozen=True)
class ResponseModel:
    """z = y + M (π − π₀): the regulation that the operator expects at other prices."""

    price_per_kwh: Floats  # π₀, (nodes, horizon)
    regulation_kw: Floats  # y
    slope: Floats  # M, (nodes, horizon, horizon), positive definite

    def predict_kw(self, price_per_kwh: Floats) -> Floats:
        change = price_per_kwh - self.price_per_kwh
        return self.regulation_kw + (self.slope @ change[:, :, None])[:, :, 0]


def base_slopes(fleet: Outlook) -> Floats:
    """S₀ as a matrix for each node: the steepest that its response can be."""
    least = 1e-12 * max(fleet.base_slope.max(), 1.0)  # keeps a node with no device at home definite
    return np.maximum(fleet.base_slope, least)[:, None, None] * np.eye(fleet.resting_kw.shape[1])


def model_at_rest(fleet: Outlook) -> ResponseModel:
    """The model before any price has been answered."""
    return ResponseModel(np.zeros_like(fleet.resting_kw), fleet.resting_kw, base_slopes(fleet))


def best_quote(problem: SlotProblem, model: ResponseModel, near: Quote | None) -> Quote:
    """Maximise the modelled dual function, adding limits until the prediction meets them all."""
    start = near.multipliers if near else np.empty(0)
    for _ in range(MOST_LIMIT_PASSES):
        quote = problem.quote(_best_multipliers(problem, model, start))
        start = quote.multipliers
        if not problem.add_violated(model.predict_kw(quote.price_per_kwh)):
            break
    return quote


def _best_multipliers(problem: SlotProblem, model: ResponseModel, start: Floats) -> Floats:
    """min ½ uᵀ A M Aᵀ u + uᵀ (room − A z(0)) over 0 ≤ u ≤ weight."""
    if not len(problem.slot):
        return np.empty(0)
    at_zero_price_kw = model.predict_kw(np.zeros_like(model.price_per_kwh))
    return solve_box_qp(
        _row_slopes(problem, model.slope),
        -problem.row_excess_kw(at_zero_price_kw),
        problem.weight_per_kwh,
        np.concatenate([start, np.zeros(len(problem.slot) - len(start))]),
    )


def _row_slopes(problem: SlotProblem, slope: Floats) -> Floats:
    """A M Aᵀ: how each row's value moves with each row's multiplier."""
    by_node = problem.coefficients.T
    result = np.empty((len(problem.slot),) * 2)
    for slot in np.unique(problem.slot):
        rows = problem.slot == slot
        result[rows] = problem.coefficients[rows] @ (slope[:, slot, problem.slot] * by_node)
    return result
