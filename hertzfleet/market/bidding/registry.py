"""The bidding strategies, by the name that `market.strategy` gives."""

from hertzfleet.market.bidding.optimisers import BestResponse, Coalition
from hertzfleet.market.bidding.strategy import Strategy

STRATEGIES: dict[str, type[Strategy]] = {
    "competitive": Strategy,
    "strategic": BestResponse,
    "coalition": Coalition,
}
