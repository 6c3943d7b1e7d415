"""Newton's method on the prices, from the slopes that the devices report."""

import numpy as np

from hertzfleet.messages import Outlook, Response
from hertzfleet.operator.problem import Quote, SlotProblem
from hertzfleet.operator.step import ResponseModel, base_slopes, best_quote, model_at_rest

LEAST_DAMPING = 1e-8


class Newton:
    """Steps from the best price so far, with the model slope S + μ S₀."""

    wants_slope = True

    def __init__(self, fleet: Outlook) -> None:
        self.base_slope = base_slopes(fleet)
        self._last: Quote | None = None
        self.model = model_at_rest(fleet)
        self.damping = 0.01
        self.centre = None
        self.bound = -np.inf

    def restart(self) -> None:
        self.bound = -np.inf

    def propose(self, problem: SlotProblem) -> Quote:
        self._last = best_quote(problem, self.model, self._last)
        return self._last

    def learn(self, problem: SlotProblem, quote: Quote, response: Response) -> None:
        bound = problem.lower_bound(quote, response)
        if bound > self.bound - 1e-12 * abs(bound):
            self.bound = bound
            self.centre = (quote, response)
            self.damping = max(self.damping / 10, LEAST_DAMPING)
        else:
            self.damping = min(self.damping * 10, 1)
        quote, response = self.centre
        slope = response.slope + self.damping * self.base_slope
        self.model = ResponseModel(quote.price_per_kwh, response.regulation_kw, slope)
