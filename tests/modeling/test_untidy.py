"""A slice of the sweep of untidy models. CVXPSDP_UNTIDY sets the number of each family."""

import os

import pytest
from untidy import FAULTS, sweep

COUNTS = {"squares": 25, "losses": 10}
#: Models that have each shown a fault of its own kind.
TELLING = {
    "a product that cancels": ("squares", 172),
    "a constant that cancels": ("squares", 335),
    "the dual of an exact fit under a norm": ("squares", 239),
    "a gradient where the point is 0": ("squares", 536),
    "the check of an optimum of 0": ("squares", 997),
    "a face of a cone that recedes": ("squares", 72),
    "an optimum at the origin, on the edge of a domain": ("losses", 4477),
    "an exact fit under a norm, with directions left free": ("squares", 3938),
    "an optimum at the origin, of a cone on an expression": ("squares", 26358),
    "the dual of an exact fit under a norm, in the pure problem": ("squares", 36173),
    "a relaxed model with an infinite slack": ("losses", 7608),
    "a barrier with no weight, at the origin": ("losses", 8343),
    "a violation of a bound that is 0": ("squares", 49360),
    "an iteration that overflows": ("squares", 50069),
    "a contradiction inside a wide box": ("squares", 1594),
}


@pytest.mark.parametrize("family", COUNTS)
def test_untidy_models(family):
    seeds = range(int(os.environ.get("CVXPSDP_UNTIDY", COUNTS[family])))
    outcomes = list(sweep(family, seeds))
    assert not [each for each in outcomes if each[1] in FAULTS]
    assert sum(outcome == "certified" for _, outcome, _ in outcomes) > len(outcomes) / 2


@pytest.mark.parametrize("name", TELLING)
def test_a_telling_model(name):
    family, seed = TELLING[name]
    outcomes = {outcome for _, outcome, _ in sweep(family, [seed])}
    assert outcomes <= {"certified", "uncertified", "infeasible"}
