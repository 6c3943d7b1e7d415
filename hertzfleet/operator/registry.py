"""Policies by the name that a scenario uses."""

from hertzfleet.operator.cvar import Cvar
from hertzfleet.operator.policies import Chance, Myopic, Perfect, Policy
from hertzfleet.operator.reserve import Reserve

POLICIES: dict[str, type[Policy]] = {
    "chance": Chance,
    "cvar": Cvar,
    "myopic": Myopic,
    "perfect": Perfect,
    "reserve": Reserve,
}
