"""A short run of the soak. `make soak` is the long one."""

import QuantLib as ql

from soak.desk import COUNTS
from soak.run import soak
from soak.trades import REFUSED, SUPPORTED
from support import ignore_doubts, needs_new_wheel


def test_there_is_a_builder_for_every_class():
    def is_trade(name, value):
        if isinstance(value, type):
            return issubclass(value, ql.Swap | ql.Bond)
        return name.endswith("Leg")

    abstract = {"FixedVsFloatingSwap", "CallableBond"}
    assert {n for n, value in vars(ql).items() if is_trade(n, value)} - abstract == {
        *SUPPORTED,
        *REFUSED,
    }


@needs_new_wheel
@ignore_doubts
def test_random_trades_through_random_markets():
    soak(states=400, seed=0)
    assert COUNTS["market states"] >= 400
    assert COUNTS["states in place"] > 50
