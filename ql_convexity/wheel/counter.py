"""An observer that never loses a notification to Ctrl-C."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import count

import QuantLib as ql

from .calls import bare, unwrapped

# The count is also the rate of the curves that pass on its notifications, so it is kept tiny.
_TICK_SIZE = 1e-15

_set_value = unwrapped(ql.SimpleQuote, "setValue")
_value = unwrapped(ql.Quote, "value")


class NotificationCounter:
    """Raises the quote `ticks` whenever one of its observables notifies.

    Python raises a waiting Ctrl-C as a Python function starts, and a notification lost in that way
    would leave a stale price. So the observer is made of compiled functions alone.
    """

    def __init__(self, observables: Iterable[ql.Observable]) -> None:
        self.ticks = ql.SimpleQuote(0.0)
        self._bare_ticks = bare(self.ticks)
        values = count(_TICK_SIZE, _TICK_SIZE)
        # Each call sets the quote to the next of the values.
        self.tick = map(partial(_set_value, self.ticks), values).__next__
        self._observer = ql.Observer(self.tick)
        for observable in observables:
            self._observer.registerWith(observable)

    @property
    def version(self) -> float:
        """A number that changes with every notification."""
        return _value(self._bare_ticks)


class Kept[Value]:
    """A value that is read again only after its counter has had a notification."""

    def __init__(self, counter: NotificationCounter) -> None:
        self._counter = counter
        self._latest: tuple[object, Value] | None = None

    def get(self, read: Callable[[], Value], key: object = None) -> Value:
        """A change of `key` has the same effect as a notification."""
        if self._latest is None or self._latest[0] != (self._counter.version, key):
            value = read()
            # Reading a lazy curve can itself notify, so the version is taken afterwards.
            self._latest = (self._counter.version, key), value
        return self._latest[1]
