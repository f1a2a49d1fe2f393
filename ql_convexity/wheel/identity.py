"""Tell which handles point to one curve, so that coupons can share its discount factors.

The wheel returns a new proxy on every call and cannot compare two. Names do not help, because
two indexes of one name can sit on different curves.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import QuantLib as ql

from ..methods.numerics.rates import Array
from . import bare


def _labels(handles: Sequence[Any]) -> Array:
    """For each handle, the position of the first that has the same curve, or is empty as it is.

    Flipping a curve's extrapolation flag notifies nobody, and shows through each of its handles.
    """
    kind, raw = ql.YieldTermStructureHandle, [bare(handle) for handle in handles]
    linked = np.array([kind.__bool__(handle) for handle in raw])
    labels = np.full(len(raw), np.argmin(linked))
    left = np.flatnonzero(linked)
    before = np.array([kind.allowsExtrapolation(raw[i]) for i in left])
    while len(left):
        first = raw[left[0]]
        flips = kind.enableExtrapolation, kind.disableExtrapolation
        flip, restore = flips[::-1] if before[0] else flips
        try:
            flip(first)
            same = np.array([kind.allowsExtrapolation(raw[i]) for i in left]) != before
        finally:
            restore(first)
        labels[left[same]] = left[0]
        left, before = left[~same], before[~same]
    return labels


class _Counter:
    def __init__(self, observables: Sequence[Any]) -> None:
        # The observer keeps its callback alive from C++, so the callback must not hold `self`.
        self.count = count = [0]
        self._observer = ql.Observer(lambda: count.__setitem__(0, count[0] + 1))
        for observable in observables:
            self._observer.registerWith(observable)


class _Watch:
    """Notices that any of one curve's handles may have been relinked.

    An observer registers with copies of one handle only once. So if all are copies, the handles
    notify exactly as often as the curve does, and a relink shows in the first of them. In every
    other case the counts differ.
    """

    def __init__(self, handles: Sequence[Any]) -> None:
        self._first = handles[0]
        curves = [self._first.currentLink()] if self._first else []
        self._curve = ql.YieldTermStructureHandle(*curves)
        self._moves, self._notices = _Counter(curves), _Counter(handles)

    def same_curve(self) -> bool:
        return not _labels([self._first, self._curve]).any()

    def counts_agree(self) -> bool:
        """Since the last call."""
        agree = self._moves.count == self._notices.count
        self._moves.count[0] = self._notices.count[0] = 0
        return agree


class CurveLabels:
    """Labels that are equal where handles share a curve, kept true as handles are relinked."""

    def __init__(self, handles: Sequence[Any]) -> None:
        self._handles = handles
        self._labels = np.zeros(len(handles), dtype=int)
        self._watches: list[_Watch] | None = None

    def __call__(self) -> Array:
        """The same array object for as long as the labels stay the same."""
        if len(self._handles) < 2:
            return self._labels
        watches = self._watches
        if watches is not None and all(watch.same_curve() for watch in watches):
            agree = [watch.counts_agree() for watch in watches]
            if all(agree) or np.array_equal(_labels(self._handles), self._labels):
                return self._labels
        labels = _labels(self._handles)
        if not np.array_equal(labels, self._labels):
            self._labels = labels
        self._watches = [
            _Watch([self._handles[i] for i in np.flatnonzero(labels == label).tolist()])
            for label in np.unique(labels)
        ]
        return self._labels
