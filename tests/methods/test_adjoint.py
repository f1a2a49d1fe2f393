"""Each rule of adjoint differentiation against central differences."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy import special

from ql_convexity.methods.numerics.adjoint import Traced, assigned, gradients, implicit_root, plain

MASK = np.array([True, False, True])


def with_an_assignment(x):
    result = np.zeros_like(x)
    result[:, MASK] = x[:, :2] ** 2
    result[0] += x[1]
    return result


def with_a_mask_that_changes(x):
    mask = MASK.copy()
    result = np.where(mask, x, x * x)
    mask |= True
    return result


FUNCTIONS = [
    *(np.negative, np.sqrt, np.exp, np.expm1, np.log, np.log1p, np.sinh, np.cosh, np.arcsinh),
    *(special.ndtr, special.ndtri, special.erfcx, special.exprel, np.sort, np.diff),
    with_an_assignment,
    with_a_mask_that_changes,
    lambda x: np.abs(x - 0.5) + x[0] / x - x ** x[:, :1],
    lambda x: np.clip(x, 0.3, x[::-1]),
    lambda x: x @ x.T @ x[:, 0] + x[0] @ x.T,
    lambda x: np.einsum("ij,kj->ik", x, x),
    lambda x: x.sum(axis=0) * x.sum(axis=1, keepdims=True) * x.cumsum(axis=1) * x.max(axis=0),
    lambda x: np.hstack([x, np.ones((2, 1)), x.repeat(2, axis=1)]),
    lambda x: np.bincount([2, 0, 2], x[0], 4) * np.vdot(x, x),
    lambda x: np.gradient(x * x, axis=-1) * x.take([0, 0, 5]),
    lambda x: assigned(np.ones((2, 3)), (1, MASK), x[0, :2]),
    lambda x: implicit_root(lambda r: r**3 - x, np.cbrt(plain(x)), 1e-6),
]


@pytest.mark.parametrize("function", FUNCTIONS)
@settings(max_examples=4)
@given(strategies.permutations([0.11, 0.23, 0.37, 0.58, 0.71, 0.89]))
def test_a_rule(function, values):
    x = np.reshape(values, (2, 3))

    def weighted(x):
        result = function(x)
        return (result * np.arange(1, result.size + 1).reshape(result.shape)).sum()

    traced = Traced(x)
    steps = 1e-6 * np.eye(6).reshape(6, 2, 3)
    differences = [(weighted(x + step) - weighted(x - step)) / 2e-6 for step in steps]
    # A central difference of sums near 100 has a rounding error of about 1e-8.
    assert gradients(weighted(traced), [traced])[0].ravel() == pytest.approx(differences, abs=1e-6)


@pytest.mark.parametrize("function", [np.tan, np.prod, np.array, float, lambda x: x.tolist()])
def test_no_derivative_is_dropped_in_silence(function):
    with pytest.raises((TypeError, AttributeError)):
        function(Traced([0.5]))
