"""The root finder that options and tails share, against roots that are known."""

import numpy as np
from hypothesis import given, strategies as st

from ql_convexity.methods.numerics.roots import regula_falsi

from support import close


@given(st.lists(st.floats(0.1, 7.0), min_size=1, max_size=5), st.booleans())
def test_each_element_finds_its_own_logarithm_in_a_few_steps(levels, from_above):
    def gap(x):
        return np.exp(x) - levels

    ends = np.outer([2.0, -2.5] if from_above else [-2.5, 2.0], np.ones(len(levels)))
    # Plain regula falsi keeps one end of a convex function for ever, and would need hundreds.
    roots = regula_falsi(gap, tuple(ends), tuple(map(gap, ends)), 1e-14, most_steps=25)
    # The slope is at least 0.1, so the root is good to ten times the tolerance.
    assert roots == close(np.log(levels), 1e-13)
