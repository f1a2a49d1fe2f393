"""The package's exception and warning, and the helpers that raise them."""

import warnings
import weakref
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType


class ConvexityError(ValueError):
    """Bad or unsupported input. The message names the coupon or contract, and the cause."""


class Recoverable(ConvexityError):
    """An error that our own code catches, so `naming` must keep its class."""


class ConvexityWarning(UserWarning):
    """A result was returned, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `ConvexityWarning`."""
    if is_quiet():
        return
    if (collected := _collected.get()) is not None:
        collected.append(message)
    else:
        warnings.warn(message, ConvexityWarning, stacklevel=3)


class _Said:
    """The subjects that have been warned of, by each owner and under the present filters."""

    def __init__(self) -> None:
        self._by_owner: dict[int, set[Hashable]] = {}
        self._filters: object = None
        self._under_filters: set[Hashable] = set()

    def of(self, owner: object) -> set[Hashable]:
        if id(owner) not in self._by_owner:
            self._by_owner[id(owner)] = set()
            weakref.finalize(owner, self._by_owner.pop, id(owner))
        return self._by_owner[id(owner)]

    def lately(self) -> set[Hashable]:
        """Python forgets its own warnings too, when a `catch_warnings` block starts or ends."""
        listener = warnings.filters if (collected := _collected.get()) is None else collected
        if self._filters is not listener:
            self._filters = listener
            self._under_filters = set()
        return self._under_filters


_said = _Said()


def warn_once(message: str, subject: Hashable, owner: object = None) -> None:
    """Warn, unless this owner has warned of the subject, or another has under the same filters.

    A loop therefore warns once, whether it keeps its pricer or builds one on each turn.
    """
    if is_quiet():
        return
    memories = [_said.lately()] + ([] if owner is None else [_said.of(owner)])
    if not any(subject in each for each in memories):
        warn(message)
    # A warning that is raised as an error does not get here, so it is raised each time.
    for each in memories:
        each.add(subject)


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Put `subject` in front of an error, and turn QuantLib's errors into ours."""
    try:
        yield
    except (ConvexityError, RuntimeError) as error:
        kind = type(error) if isinstance(error, Recoverable) else ConvexityError
        raise kind(f"{subject}: {error}") from error


_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Collect warnings in a list. A worker needs this, since the user would not see them."""
    messages: list[str] = []
    with _collected.set(messages):
        yield messages


def quietly() -> AbstractContextManager[object]:
    """Switch warnings off for a solver's trials or a risk run's bumps.

    Pricing the final result then gives any warning that matters, once.
    """
    return _quiet.set(True)


def is_quiet() -> bool:
    return _quiet.get()


def check_limit(count: int, limit: int, things: str, advice: str = "") -> None:
    if count > limit:
        remedy = advice and f", so {advice}"
        raise ConvexityError(f"there are {count:,} {things}; the limit is {limit:,}{remedy}")


def check_count(count: int, limit: int, things: str) -> None:
    """As `check_limit`, where there must be at least one."""
    if not 0 < count <= limit:
        raise ConvexityError(f"there are {count:,} {things}; it takes 1 to {limit:,}")


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ConvexityError(
            f"this needs {package}, the '{extra}' extra of ql_convexity: run "
            f"pip install {package}, or pip install '.[{extra}]' in a checkout"
        ) from error
