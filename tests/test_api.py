"""Each public function says what to pass, and shows it."""

import inspect
import re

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
