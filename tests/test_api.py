"""Each public function says what to pass, and shows it."""

import inspect
import re
import subprocess
import sys

import pytest

import ql_convexity as qlc


def public():
    """Names and functions. A class stands for its constructor."""
    for module in (qlc, qlc.plots, qlc.sample):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.ismodule(item) or (inspect.isclass(item) and issubclass(item, Exception)):
                continue
            yield name, item
            for member, function in inspect.getmembers(item, inspect.isfunction):
                if inspect.isclass(item) and not member.startswith("_"):
                    yield f"{name}.{member}", function


@pytest.mark.parametrize(("name", "item"), list(public()), ids=dict(public()))
def test_types_and_an_example(name, item):
    for parameter in inspect.signature(item).parameters.values():
        if parameter.name != "self":
            assert isinstance(parameter.annotation, str), parameter
            assert not re.search(r"\bAny\b", parameter.annotation), parameter
    assert ">>> " in inspect.getdoc(item)


def test_importing_loads_no_more_than_is_used():
    code = (
        "import sys, ql_convexity as q; assert 'scipy' not in sys.modules and 'Book' in dir(q);"
        "q.ModelPricer, q.set_coupon_pricer; assert 'scipy.optimize' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert not hasattr(qlc, "Pricer")
