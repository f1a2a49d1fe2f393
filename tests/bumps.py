"""Sensitivities against central bumps, to the promised 0.1% of each target's largest bucket."""

import numpy as np

from ql_convexity.risk.delta import moved

_SUMS = 6


def assert_agree(ours, bumped):
    assert (np.abs(ours - bumped) <= 1e-3 * np.abs(bumped).max(axis=0) + 1e-6).all()
    assert np.abs(bumped).max() > 100


def assert_sums_agree(ours, book, pricer, discount, quotes, bump):
    """Check many buckets with a few bumps, each of which moves every quote up or down at random.

    One wrong bucket spoils every sum, and each sum is held to the tolerance of a single bucket.
    """
    quotes = list(quotes)
    signs = np.random.default_rng(1).choice([-1.0, 1.0], (_SUMS, len(quotes)))

    def value(moves):
        with moved(quotes, moves):
            return book.npv(pricer, discount)

    bumped = np.array([(value(bump * row) - value(-bump * row)) / (2 * bump) for row in signs])
    assert (np.abs(signs @ ours - bumped) <= 1e-3 * np.abs(ours).max(axis=0) + 1e-6).all()
    assert np.abs(bumped).max() > 100
