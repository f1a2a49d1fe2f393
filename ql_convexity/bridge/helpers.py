"""Live futures adjustments and rate helpers for QuantLib's bootstraps.

A quote depends on the price, the model, the fixings and the date, never on the curve being built.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import get_args

import QuantLib as ql

from .. import inputs, wheel
from ..adapters.rate_helpers import index_conflicts
from ..dates import date, iso, today
from ..errors import ConvexityError, naming, warn
from ..market.forwards.term_rates import stored_fixing
from ..models.base import LiveModel, Model
from ..pricers.base import engine_of
from ..pricers.model import ModelPricer, as_model_pricer, futures_growths
from ..products.codes import Contract, Strip, as_contract, checked_future, strip
from ..products.futures import Future
from ..products.futures_terms import FutureTerms, OvernightTerms, adjustment_from_rate, futures_rate
from ..unions import Bootstrap, Day, Scalar
from ..wheel.callbacks import interruptible
from ..wheel.counter import Kept
from . import strip_checks
from .live import Ticker, reported

# 0.001 bp, in price points.
_REPRICING = 1e-5


def _growths(contracts: Sequence[FutureTerms], pricer: ModelPricer) -> tuple[int, list[float]]:
    """Today, and the part of each adjustment that does not depend on its price."""
    with naming(contracts[0] if len(contracts) == 1 else f"the strip from {contracts[0]}"):
        return today(), futures_growths(pricer, contracts).value.tolist()


def _quoted_period(contract: FutureTerms) -> FutureTerms:
    """The period that a new helper covers. It leaves out a first day that it would misread."""
    if isinstance(contract, OvernightTerms) and contract.has_unread_fixing:
        return contract.after_first_day() or contract
    return contract


def _adjustment(contract: FutureTerms, period: FutureTerms) -> Callable[[float, float], float]:
    """From a price and a growth to the futures rate less the forward over `period`."""

    def adjustment(price: float, growth: float) -> float:
        try:
            rate = futures_rate(price)
            convexity = adjustment_from_rate(contract, rate, growth)
            if period is contract:
                return convexity
            fixing = stored_fixing(contract.index, contract.index.name(), contract.start)
            first_day = 1 + fixing * (contract.accrual - period.accrual)
            rest = (1 + (rate - convexity) * contract.accrual) / first_day - 1
            return rate - rest / period.accrual
        except ConvexityError:
            with naming(contract):
                raise

    return reported(adjustment)


def _live_growth(
    growths: Callable[[], tuple[int, list[float]]],
    position: int,
    contract: FutureTerms,
    period: FutureTerms,
) -> float:
    """What depends on the date is checked here, so that a move of the price alone stays fast."""
    now, values = growths()
    if period is not contract and now < contract.start:
        raise ConvexityError(f"{contract}: its helper was built on a later fixing; build it again")
    if now == period.start and isinstance(period, OvernightTerms) and period.has_unread_fixing:
        warn(
            f"{contract}: QuantLib's helper ignores the fixing stored for {iso(now)}; build the "
            "helper with futures_helper after storing that fixing"
        )
    return values[position]


def _quotes(
    pairs: Sequence[tuple[FutureTerms, Scalar]],
    model: Model | ModelPricer,
    periods: Sequence[FutureTerms] = (),
) -> list[tuple[ql.QuoteHandle, ql.QuoteHandle]]:
    """Handles to each contract's price and adjustment. `periods` default to the contracts' own."""
    for contract, price in pairs:
        with naming(contract):
            contract.check_not_expired()
            futures_rate(price)
    # An index may be linked to the curve being built, so its curve is removed. It still notifies of
    # fixings and date changes.
    pairs = [(contract.on(ql.YieldTermStructureHandle()), price) for contract, price in pairs]
    contracts, pricer = [contract for contract, _ in pairs], as_model_pricer(model)
    indexes = {contract.index.name(): contract.index for contract in contracts}
    ticker = Ticker([*engine_of(pricer).observables(), *indexes.values()])
    kept = Kept[tuple[int, list[float]]](ticker)
    growths = partial(kept.get, partial(_growths, contracts, pricer))
    growths()
    result = []
    for position, (contract, price) in enumerate(pairs):
        if not isinstance(price, ql.QuoteHandle):
            price = ql.QuoteHandle(
                price if inputs.is_quote(price) else ql.SimpleQuote(float(price))
            )
        period = contract
        if periods and periods[position] != contract:
            period = periods[position].on(ql.YieldTermStructureHandle())
        growth = ticker.quote(partial(_live_growth, growths, position, contract, period))
        adjustment = ql.CompositeQuote(price, growth, interruptible(_adjustment(contract, period)))
        result.append((price, ql.QuoteHandle(adjustment)))
    return result


def futures_quote(contract: Contract, price: Scalar, model: Model | ModelPricer) -> ql.QuoteHandle:
    """A live convexity adjustment, for your own rate helper or future.

    Args:
        contract: A futures contract, or a code such as "SR3Z26".
        price: 100 less the rate in percent, as a number or a live quote.
        model: A model, or a `ModelPricer` to choose its method.

    Returns:
        A `ql.QuoteHandle` of the futures rate less the forward, in decimals.

    >>> from ql_convexity import HullWhite, futures_quote, sample
    >>> market, model = sample.Market(), HullWhite(0.03, 0.01)
    >>> round(1e4 * futures_quote("SR3Z26", 96.495, model).value(), 2)
    2.19
    """
    return _quotes([(as_contract(contract), price)], model)[0][1]


def futures_helper(
    contract: Contract,
    price: Scalar,
    model: Model | ModelPricer,
    *,
    bootstrap: Bootstrap = "iterative",
    pillar: int | Day | None = None,
) -> ql.RateHelper:
    """A native rate helper for one contract, with a live adjustment.

    Args:
        contract: A futures contract, or a code such as "SR3Z26".
        price: 100 less the rate in percent, as a number or a live quote.
        model: A model, or a `ModelPricer` to choose its method.
        bootstrap: The bootstrap that will use the helpers. QuantLib's iterative one cannot reprice
            an averaged contract that ends on a holiday, so such a contract draws a warning unless
            this is "global".
        pillar: For an overnight contract, a `ql.Pillar` choice or a date in its period.

    >>> from ql_convexity import HullWhite, futures_helper, sample
    >>> market, model = sample.Market(), HullWhite(0.03, 0.01)
    >>> futures_helper("SR3Z26", 96.495, model).pillarDate()
    Date(17,3,2027)
    """
    own = checked_future(contract)
    pillars = {} if pillar is None else {own: pillar}
    return futures_helpers({own: price}, model, bootstrap=bootstrap, pillars=pillars)[0]


def futures_helpers(
    prices: Strip,
    model: Model | ModelPricer,
    *,
    other_helpers: Iterable[ql.RateHelper] = (),
    bootstrap: Bootstrap = "iterative",
    pillars: Mapping[Future, int | Day] | Mapping[str, int | Day] | None = None,
) -> list[ql.RateHelper]:
    """Native rate helpers with live adjustments, for a strip of futures.

    Args:
        prices: A mapping from contracts or codes to prices. A price is 100 less the rate in
            percent, as a number or a live quote.
        model: A model, or a `ModelPricer` to choose its method.
        other_helpers: The curve's other rate helpers. They are only checked against the futures.
        bootstrap: The bootstrap that will use the helpers. QuantLib's iterative one cannot reprice
            an averaged contract that ends on a holiday, so such a contract draws a warning unless
            this is "global".
        pillars: A mapping from some overnight contracts to a `ql.Pillar` choice, or to a date in
            the later half of the period. For steps at a central bank's meetings, use `fit_curve`.

    Returns:
        A helper for each contract, in the order of `prices`.

    Raises:
        ConvexityError: A contract has expired, lacks a past fixing, or shares its pillar with
            another helper.

    >>> from ql_convexity import HullWhite, futures_helpers, sample
    >>> market, model = sample.Market(), HullWhite(0.03, 0.01)
    >>> len(futures_helpers({"SR3H25": 95.735, "SR3M25": 95.85}, model))
    2
    """
    inputs.choice("bootstrap", bootstrap, get_args(Bootstrap))
    others = inputs.items("other_helpers", other_helpers)
    contracts, helpers = _checked_helpers(prices, model, others, pillars)
    strip_checks.warn_of_close_pillars(contracts, helpers, others)
    if bootstrap == "iterative" and (
        awkward := [str(c) for c in contracts if _reads_past_its_end(c)]
    ):
        warn(
            f"{', '.join(awkward)} end on a holiday, so QuantLib's iterative bootstrap can miss "
            "their prices by 0.4 bp; use futures_curve, or a GlobalBootstrap "
            'with bootstrap="global"'
        )
    return helpers


def _checked_helpers(
    prices: Strip, model: Model | ModelPricer, others: Sequence[ql.RateHelper], pillars: object
) -> tuple[list[FutureTerms], list[ql.RateHelper]]:
    pairs = strip(prices)
    contracts = [contract for contract, _ in pairs]
    chosen = _chosen_pillars(contracts, pillars)
    for contract in contracts:
        with naming(contract):
            contract.check_fixings()
    periods = [_quoted_period(contract) for contract in contracts]
    helpers = []
    for contract, period, quotes in zip(contracts, periods, _quotes(pairs, model, periods)):
        with naming(contract):
            helpers.append(_helper(period, *quotes, chosen.get(contract, ())))
    _check_pillars(contracts, helpers, others)
    LiveModel(as_model_pricer(model).model).check_volatility(futures_rate(pairs[0][1]))
    for conflict in index_conflicts(contracts, others):
        warn(conflict)
    strip_checks.warn_of_early_pillars(contracts, helpers, others, chosen)
    return contracts, helpers


def futures_curve(
    prices: Strip, model: Model | ModelPricer, other_helpers: Iterable[ql.RateHelper] = ()
) -> ql.YieldTermStructure:
    """A live curve from the evaluation date that reprices the futures and the other helpers.

    It is QuantLib's global bootstrap of log-linear discount factors, on Actual/365 (Fixed). Wheels
    that lack this interpolate simple zero rates linearly, and keep the date they were built on.

    Args:
        prices: A mapping from contracts or codes to prices. A price is 100 less the rate in
            percent, as a number or a live quote.
        model: A model, or a `ModelPricer` to choose its method.
        other_helpers: Further QuantLib rate helpers, such as deposits and swaps.

    >>> from ql_convexity import HullWhite, futures_curve, sample
    >>> market, model = sample.Market(), HullWhite(0.03, 0.01)
    >>> round(futures_curve({"SR3H25": 95.735, "SR3M25": 95.85}, model).discount(0.5), 5)
    0.97882
    """
    others = inputs.items("other_helpers", other_helpers)
    contracts, helpers = _checked_helpers(prices, model, others, None)
    curve = wheel.global_curve(helpers + others)
    if any(
        _reads_past_its_end(c) and date(c.end) + 7 > max(h.pillarDate() for h in helpers + others)
        for c in contracts
    ):
        curve.enableExtrapolation()
    with naming("the bootstrap failed"):
        curve.discount(0.0)
        missed = [
            str(c) for c, h in zip(contracts, helpers) if not abs(h.quoteError()) < _REPRICING
        ]
    if missed:
        raise ConvexityError(
            f"no curve reprices {', '.join(missed)}; remove overlapping instruments, or use "
            "fit_curve"
        )
    strip_checks.warn_of_a_spike(curve, contracts, helpers + others)
    return curve


def _reads_past_its_end(contract: FutureTerms) -> bool:
    return not contract.compounded and contract.index.fixingCalendar().isHoliday(date(contract.end))


def _chosen_pillars(
    contracts: Sequence[FutureTerms], pillars: object
) -> dict[FutureTerms, tuple[object, ...]]:
    """The last arguments of each such contract's helper."""
    chosen: dict[FutureTerms, tuple[object, ...]] = {}
    given = {} if pillars is None else inputs.by_label("pillars", pillars, "a mapping")
    for key, pillar in given.items():
        with naming(contract := as_contract(key)):
            if contract not in contracts:
                raise ConvexityError("it has a pillar and no price")
            if not isinstance(contract, OvernightTerms) or not wheel.CHOOSES_FUTURES_PILLARS:
                raise ConvexityError(
                    "new QuantLib versions have a choice of pillar, only for overnight contracts"
                )
            named = isinstance(pillar, int) and pillar in (
                ql.Pillar.MaturityDate,
                ql.Pillar.LastRelevantDate,
            )
            chosen[contract] = (
                (pillar,)
                if named
                else (ql.Pillar.CustomDate, date(inputs.serial("pillar", pillar)))
            )
    return chosen


def _check_pillars(
    contracts: Sequence[FutureTerms],
    helpers: Sequence[ql.RateHelper],
    others: Iterable[ql.RateHelper],
) -> None:
    pillars = defaultdict(list)
    for contract, own in zip(contracts, helpers):
        pillars[own.pillarDate().serialNumber()].append(str(contract))
    for helper in others:
        inputs.instance("each of other_helpers", helper, ql.RateHelper, "a rate helper")
        if helper.pillarDate().serialNumber() in pillars:
            pillars[helper.pillarDate().serialNumber()].append(f"a {type(helper).__name__}")
    clashes = [
        f"{' and '.join(names)} on {iso(day)}" for day, names in pillars.items() if len(names) > 1
    ]
    if clashes:
        raise ConvexityError(
            f"pillars clash: {'; '.join(clashes)}; keep one instrument for each date, or use "
            "fit_curve"
        )


def _helper(
    contract: FutureTerms,
    price: ql.QuoteHandle,
    adjustment: ql.QuoteHandle,
    pillar: tuple[object, ...],
) -> ql.RateHelper:
    period = date(contract.start), date(contract.end)
    if isinstance(contract, OvernightTerms):
        return ql.OvernightIndexFutureRateHelper(
            price, *period, contract.index, adjustment, contract.averaging, *pillar
        )
    return ql.FuturesRateHelper(
        price, *period, contract.index.dayCounter(), adjustment, ql.Futures.Custom
    )
