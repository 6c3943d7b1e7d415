"""The operator's subproblem: the best multipliers, given a linear model of the devices."""

from dataclasses import dataclass

import numpy as np

from hertzfleet.arrays import Floats
from hertzfleet.messages import Outlook
from hertzfleet.operator.box_qp import solve_box_qp
from hertzfleet.operator.costs import Tail
from hertzfleet.operator.problem import Quote, SlotProblem

MOST_LIMIT_PASSES = 12
TAIL_PRECISION = 3e-6  # of one slot's typical cost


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
        quote = _best_on_known_rows(problem, model, start)
        start = quote.multipliers
        if not problem.add_violated(model.predict_kw(quote.price_per_kwh)):
            break
    return quote


def _best_on_known_rows(problem: SlotProblem, model: ResponseModel, start: Floats) -> Quote:
    """min ½ uᵀ A M Aᵀ u + uᵀ (room − A z(0)) over 0 ≤ u ≤ weight."""
    hessian = _row_slopes(problem, model.slope)
    gradient = -problem.row_excess_kw(model.predict_kw(np.zeros_like(model.price_per_kwh)))
    if problem.cost.tail is not None:
        return _best_with_tail(problem, problem.cost.tail, hessian, gradient)
    start = np.concatenate([start, np.zeros(len(gradient) - len(start))])
    return problem.quote(solve_box_qp(hessian, gradient, problem.weight_per_kwh, start))


def _best_with_tail(problem: SlotProblem, tail: Tail, hessian: Floats, gradient: Floats) -> Quote:
    """The same, with the presumed profile chosen too."""
    from hertzfleet.operator.tail_qp import TailProgram

    cost, upper = problem.cost, problem.weight_per_kwh
    embedding = problem.presumed_in_rows()
    unit_kw, unit_price = float(np.abs(tail.samples_kw).mean()) or 1.0, tail.weight_per_kwh
    solution = TailProgram(
        hessian * unit_price / unit_kw,
        (gradient - embedding @ cost.presumed_kw) / unit_kw,
        upper / unit_price,
        embedding,
        tail.samples_kw / unit_kw,
        tail.level,
    ).solve(TAIL_PRECISION)
    problem.presume(solution.presumed * unit_kw)

    # With the later slots' prices settled, the active set gives the other multipliers exactly.
    multipliers = np.clip(embedding @ solution.tail_price * unit_price, 0, upper)
    others = ~embedding.any(axis=1)
    multipliers[others] = solve_box_qp(
        hessian[np.ix_(others, others)],
        (gradient + hessian @ multipliers)[others],
        upper[others],
        np.zeros(others.sum()),
    )
    bound = solution.tail_price @ solution.presumed - solution.tail_offset
    return problem.quote(multipliers, float(bound) * unit_price * unit_kw)


def _row_slopes(problem: SlotProblem, slope: Floats) -> Floats:
    """A M Aᵀ: how each row's value moves with each row's multiplier."""
    by_node = problem.coefficients.T
    result = np.empty((len(problem.slot),) * 2)
    for slot in np.unique(problem.slot):
        rows = problem.slot == slot
        result[rows] = problem.coefficients[rows] @ (slope[:, slot, problem.slot] * by_node)
    return result
