"""Module paths that pickles of earlier releases name, and where their classes are now."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_MOVED = {
    "analysis": "reports",
    "analysis.calibration": "calibration.swaptions",
    "analysis.checks": "validation.cross_check",
    "analysis.implied": "calibration.implied",
    "analysis.table": "table",
    "methods.numerics.sampling": "methods.simulation.sampling",
    "methods.sampling": "methods.simulation.sampling",
    "methods.volatility": "methods.gaussian.volatility",
    "reports.checks": "validation.cross_check",
}
# Classes that did not go with their module.
_MOVED_CLASSES = {"ImpliedMeanReversion": "calibration.cms"}


def _attribute(module: str, name: str) -> object:
    # Tools that walk `sys.modules` ask for `__file__` and the like, which must import nothing.
    if name.startswith("__"):
        raise AttributeError(name)
    home = _MOVED_CLASSES.get(name, module)
    return getattr(import_module(f"{__package__}.{home}"), name)


def register() -> None:
    for old, new in _MOVED.items():
        alias = ModuleType(f"{__package__}.{old}")
        alias.__getattr__ = partial(_attribute, new)  # type: ignore[method-assign]
        sys.modules[alias.__name__] = alias
