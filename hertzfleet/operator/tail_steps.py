"""The compiled loops of the interior-point method in `tail_qp`.

Vectors with an entry for each inequality are laid out as `tail_qp.Parts` lists them. A step keeps
every equality, and has  dual step = pull − ratio · slack step,  where ratio = dual / slack.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from hertzfleet.arrays import Floats

compiled = njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


class System(NamedTuple):
    """The Newton system, with each sample's own variables eliminated."""

    embedding: Floats  # E, (rows, slots)
    ratios: Floats
    give: Floats  # (samples, slots): how far l moves when pushed
    side: Floats  # (samples, slots): how l follows w, from −1 to 1
    weight: Floats  # (samples,): how a sample's share of the tail follows its error
    centred: Floats  # `side` less its weighted mean, which η takes up
    price_error: Floats  # (slots,): by how much rounding has pulled the two prices of w apart
    flexibility: Floats  # (slots, slots): how w follows its price
    factor: Floats  # (rows, rows): the lower Cholesky factor of what is left


def reduced_system(count: int, embedding: Floats) -> System:
    rows, slots = embedding.shape
    give, side, centred = np.empty((3, count, slots))
    return System(
        embedding,
        np.empty(2 * (count * slots + count + rows)),
        give,
        side,
        np.empty(count),
        centred,
        np.empty(slots),
        np.empty((slots, slots)),
        np.empty((rows, rows)),
    )


@compiled
def eliminate_samples(system: System, slacks: Floats, duals: Floats, diagonal: Floats) -> None:
    """Fill in what follows from `ratios`, and add up the diagonal of the CVaR's curvature."""
    count, slots = system.give.shape
    size, ratios = count * slots, system.ratios
    mean_side = np.zeros(slots)
    for slot in range(slots):
        system.price_error[slot] = 0.0
        for row in range(len(system.embedding)):
            multiplier = slacks[2 * (size + count) + row]
            system.price_error[slot] -= multiplier * system.embedding[row, slot]
    total_weight = 0.0
    for sample in range(count):
        softness = 1 / ratios[2 * size + sample] + 1 / ratios[2 * size + count + sample]
        for slot in range(slots):
            at = sample * slots + slot
            above, below = ratios[at], ratios[size + at]
            give = 1 / (above + below)
            system.give[sample, slot], system.side[sample, slot] = give, (above - below) * give
            diagonal[slot] += 4 * above * below * give
            system.price_error[slot] += duals[at] - duals[size + at]
            softness += give
        system.weight[sample] = 1 / softness
        total_weight += system.weight[sample]
        for slot in range(slots):
            mean_side[slot] += system.weight[sample] * system.side[sample, slot]
    for sample in range(count):
        for slot in range(slots):
            system.centred[sample, slot] = (
                system.side[sample, slot] - mean_side[slot] / total_weight
            )


@compiled
def newton_step(
    system: System,
    slacks: Floats,
    duals: Floats,
    pulls: Floats,
    slack_step: Floats,
    dual_step: Floats,
    presumed_step: Floats,
) -> float:
    """Fill in the three steps, and return how far along them everything stays positive."""
    push, drift = _gather_pulls(system, pulls)
    _step_rows(system, pulls, drift, slack_step, presumed_step)
    _step_samples(system, pulls, push, presumed_step, slack_step)
    fastest = 1e-12
    for at in range(len(slacks)):
        dual_step[at] = pulls[at] - system.ratios[at] * slack_step[at]
        if -slack_step[at] > fastest * slacks[at]:
            fastest = -slack_step[at] / slacks[at]
        if -dual_step[at] > fastest * duals[at]:
            fastest = -dual_step[at] / duals[at]
    return 1 / fastest


@compiled
def _gather_pulls(system: System, pulls: Floats) -> tuple[Floats, Floats]:
    """What the pulls alone do to each sample's error, and to the price of w."""
    count, slots = system.give.shape
    size, ratios = count * slots, system.ratios
    push, drift = np.empty(count), system.price_error.copy()
    for sample in range(count):
        beyond, within = 2 * size + sample, 2 * size + count + sample
        pushed = pulls[beyond] / ratios[beyond] - pulls[within] / ratios[within]
        for slot in range(slots):
            above, below = pulls[sample * slots + slot], pulls[size + sample * slots + slot]
            pushed += system.give[sample, slot] * (above + below)
            drift[slot] += above - below - system.side[sample, slot] * (above + below)
        for slot in range(slots):
            drift[slot] += system.weight[sample] * pushed * system.centred[sample, slot]
        push[sample] = pushed
    return push, drift


@compiled
def _step_rows(
    system: System, pulls: Floats, drift: Floats, slack_step: Floats, presumed_step: Floats
) -> None:
    rows, slots = system.embedding.shape
    low, factor = len(pulls) - 2 * rows, system.factor
    step, price_step = np.empty(rows), -drift
    _multiply(system.flexibility, drift, presumed_step)
    _multiply(system.embedding, presumed_step, step)
    for row in range(rows):
        rest = step[row] + pulls[low + row] - pulls[low + rows + row]
        for inner in range(row):
            rest -= factor[row, inner] * step[inner]
        step[row] = rest / factor[row, row]
    for row in range(rows - 1, -1, -1):
        step[row] /= factor[row, row]
        for inner in range(row):
            step[inner] -= factor[row, inner] * step[row]
        slack_step[low + row], slack_step[low + rows + row] = step[row], -step[row]
        for slot in range(slots):
            price_step[slot] += system.embedding[row, slot] * step[row]
    _multiply(system.flexibility, price_step, presumed_step)


@compiled
def _step_samples(
    system: System, pulls: Floats, push: Floats, presumed_step: Floats, slack_step: Floats
) -> None:
    count, slots = system.give.shape
    size, moved = count * slots, np.empty(count)
    _multiply(system.side, presumed_step, moved)
    weighted = total_weight = 0.0
    for sample in range(count):
        moved[sample] += push[sample]
        weighted += system.weight[sample] * moved[sample]
        total_weight += system.weight[sample]
    for sample in range(count):
        share_step = system.weight[sample] * (moved[sample] - weighted / total_weight)
        for slot in range(slots):
            at = sample * slots + slot
            distance_step = system.side[sample, slot] * presumed_step[slot]
            distance_step += (pulls[at] + pulls[size + at] - share_step) * system.give[sample, slot]
            slack_step[at] = distance_step - presumed_step[slot]
            slack_step[size + at] = distance_step + presumed_step[slot]
        beyond, within = 2 * size + sample, 2 * size + count + sample
        slack_step[beyond] = (pulls[beyond] - share_step) / system.ratios[beyond]
        slack_step[within] = (pulls[within] + share_step) / system.ratios[within]


@compiled
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    for row in range(len(matrix)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        product[row] = total
