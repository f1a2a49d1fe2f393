"""Check and convert what users pass: numbers, quotes, dates and handles."""

import datetime
import math
import re
from collections.abc import Collection, Iterable
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
import QuantLib as ql

from .errors import ConvexityError
from .unions import Labelled, Scalar


def _other_swig_module(value: object) -> str | None:
    """Such as ORE, which has QuantLib's class names and takes over its types when imported."""
    wrapped = [kind for kind in type(value).__mro__ if "thisown" in vars(kind)]
    module = wrapped[0].__module__.partition(".")[0] if wrapped else "QuantLib"
    return None if module == "QuantLib" else module


def shown(value: object) -> str:
    """A short description of a wrong argument."""
    if isinstance(value, type):
        return f"the class {value.__name__} itself"
    if (module := _other_swig_module(value)) is not None:
        return (
            f"a {type(value).__name__} of {module}, whose objects the QuantLib package cannot use; "
            f"build it with QuantLib, in a process that does not import {module}"
        )
    plain = value is None or isinstance(value, str | Real | tuple)
    return repr(value)[:60] if plain else f"a {type(value).__name__}"


def number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ConvexityError(f"{name} must be a number, not {shown(value)}")
    if not math.isfinite(value):
        raise ConvexityError(f"{name} is {value}; it must be a finite number")
    return float(value)


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ConvexityError(
            f"{name} must be a whole number from {low:,} to {high:,}, not {shown(value)}"
        )
    return int(value)


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ConvexityError(f"{name} must be one of {', '.join(allowed)}, not {shown(value)}")
    return value


def instance(name: str, value: Any, kind: Any, wanted: str, advice: str = "") -> Any:
    if not isinstance(value, kind):
        raise ConvexityError(
            f"{name} must be {wanted}, not {shown(value)}{advice and '; '}{advice}"
        )
    return value


def flag(name: str, value: object) -> bool:
    return bool(instance(name, value, bool | np.bool_, "True or False"))


def items(name: str, value: Any, wanted: str = "a list") -> list[Any]:
    """Text counts as one item."""
    return [value] if isinstance(value, str) else list(instance(name, value, Iterable, wanted))


def at_most[Item](given: Iterable[Item], limit: int, things: str) -> list[Item]:
    """An endless generator is refused too."""
    if len(listed := list(islice(instance(things, given, Iterable, "a list"), limit + 1))) > limit:
        raise ConvexityError(f"there are over {limit:,} {things}, the limit")
    return listed


def by_label(name: str, value: Any, wanted: str) -> dict[Any, Any]:
    """A mapping or a pandas Series, as a dict."""
    if getattr(instance(name, value, Labelled, wanted), "ndim", 1) != 1:
        raise ConvexityError(f"{name} must be {wanted}, not {shown(value)}; pass one column or row")
    result = {}
    for label, each in value.items():
        if label in result:
            raise ConvexityError(f"{name} has {label} twice")
        result[label] = each
    return result


def is_quote(value: object) -> bool:
    return isinstance(value, ql.Quote | ql.QuoteHandle)


def current(name: str, value: Scalar) -> float:
    """The value of a number or a live quote, now."""
    if is_quote(value):
        try:
            value = value.value()  # type: ignore[union-attr]
        except RuntimeError as error:
            raise ConvexityError(f"the quote for {name} has no value ({error})") from error
    elif not isinstance(value, Real):
        raise ConvexityError(f"{name} must be a number or a QuantLib quote, not {shown(value)}")
    return number(name, value)


def is_iso(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", value))


def is_date(value: object) -> bool:
    return isinstance(value, ql.Date | datetime.date) or is_iso(value)


def serial(name: str, value: object) -> int:
    """The serial number of a `ql.Date`, a `datetime.date` or an ISO string."""
    if isinstance(value, str):
        if not is_iso(value):
            raise ConvexityError(
                f"{name} must be a ql.Date or text like 2025-01-15, not {shown(value)}"
            )
        try:
            value = datetime.date.fromisoformat(value)
        except ValueError as error:
            raise ConvexityError(f"{name} is {value}: {error}") from error
    if isinstance(value, datetime.date):
        try:
            return ql.Date(value.day, value.month, value.year).serialNumber()
        except RuntimeError as error:
            raise ConvexityError(f"{name} is {value}: {error}") from error
    result = instance(name, value, ql.Date, "a ql.Date").serialNumber()
    if not result:
        raise ConvexityError(f"{name} is the null date")
    return result


def period(name: str, value: object) -> ql.Period:
    """A `ql.Period`, given one or text such as "5Y"."""
    if not isinstance(value, str):
        return instance(name, value, ql.Period, "a ql.Period or text such as '5Y'")
    try:
        return ql.Period(value)
    except RuntimeError as error:
        raise ConvexityError(f"{name} must be a period such as '5Y', not {shown(value)}") from error


def period_or_years(name: str, value: object) -> ql.Period:
    if isinstance(value, Real):
        return ql.Period(round(12 * number(name, value)), ql.Months).normalized()
    return period(name, value)


def handle(name: str, value: Any, structure: str) -> Any:
    """A handle to a QuantLib term structure of the named class, given either of the two."""
    handle_class = getattr(ql, f"{structure}Handle")
    if isinstance(value, handle_class):
        return value
    return handle_class(
        instance(name, value, getattr(ql, structure), f"a ql.{structure} or handle")
    )


def linked(name: str, structure_handle: Any) -> Any:
    """What a handle points to now."""
    if not structure_handle:
        raise ConvexityError(f"{name} is an empty handle; link it to a term structure first")
    return structure_handle.currentLink()


def interval(name: str, value: object) -> tuple[float, float]:
    """A pair of strikes, of which a cutoff may leave either open with None."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ConvexityError(f"{name} must be a pair (lower, upper), not {shown(value)}")
    low, high = (
        side * math.inf if strike is None and name != "bounds" else number(name, strike)
        for strike, side in zip(value, (-1, 1))
    )
    if not low < high:
        raise ConvexityError(f"{name} is {tuple(value)}; the lower strike must be below the upper")
    return low, high


def cutoff(value: object) -> tuple[float, float]:
    return interval("cutoff", (None, value) if value is None or isinstance(value, Real) else value)
