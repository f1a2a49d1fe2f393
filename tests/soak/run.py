"""Run the soak: python -m soak.run STATES SEED, with tests/ on the path."""

import sys
import warnings

import hypothesis
from hypothesis.stateful import run_state_machine_as_test

import ql_convexity as qlc

from soak.desk import COUNTS, Desk

SETTINGS = hypothesis.settings(
    max_examples=10,
    stateful_step_count=12,
    deadline=None,
    database=None,
    derandomize=False,
    phases=[hypothesis.Phase.generate],
    suppress_health_check=list(hypothesis.HealthCheck),
)


def soak(states, seed):
    """Stops at the first fault, and prints the events that led to it."""
    COUNTS.clear()
    rounds = 0
    while COUNTS["market states"] < states:
        run_state_machine_as_test(
            hypothesis.seed(f"{seed} {rounds}")(lambda: Desk()), settings=SETTINGS
        )
        rounds += 1


if __name__ == "__main__":
    warnings.simplefilter("ignore", qlc.ConvexityWarning)
    soak(int(sys.argv[1]), int(sys.argv[2]))
    classes = [name for name in COUNTS if name.startswith("class")]
    for name in sorted(set(COUNTS) - set(classes)):
        print(f"{COUNTS[name]:>9,}  {name}")
    print(f"{len(classes):>9,}  classes of leg, swap and bond")
    print("No wrong number, no damage, and no failure on a supported coupon.")
