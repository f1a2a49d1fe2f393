"""Tables of adjustments for a leg, an instrument or a futures strip."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from .. import inputs
from ..adapters.targets import Target
from ..errors import ConvexityError
from ..models.base import Model
from ..pricers.base import Pricer, checked_pricer
from ..pricers.model import ModelPricer, forward_of, futures_rate_of
from ..products.codes import Contract, Strip, contracts_of, strip
from ..risk.book import Book
from ..table import BASIS_POINTS, PERCENT, Table, days, note_of, without_column
from ..unions import Labelled, YieldCurve

Reportable: TypeAlias = Target | Book | Strip | Contract | Sequence[Contract]
Pricers: TypeAlias = Pricer | Model | Sequence[Pricer | Model] | Mapping[str, Pricer | Model]


def as_pricer(pricer: Pricer | Model) -> Pricer:
    return ModelPricer(pricer) if isinstance(pricer, Model) else checked_pricer(pricer)


def _futures_table(target: Reportable, pricer: Pricer) -> Table:
    if not isinstance(pricer, ModelPricer):
        raise ConvexityError("futures need a model or a ModelPricer")
    contracts = contracts_of(target)
    if contracts is None:
        contracts, prices = map(list, zip(*strip(target)))
        results = [forward_of(pricer, *pair) for pair in zip(contracts, prices)]
        prices = [inputs.current("price", price) for price in prices]
    else:
        results = [futures_rate_of(pricer, contract) for contract in contracts]
        prices = [100 * (1 - result.rate) for result in results]
    errors = [1e4 * result.stderr for result in results if result.stderr is not None]
    return Table(
        {
            "contract": ([str(contract) for contract in contracts], ""),
            "start": (days([contract.start for contract in contracts]), ""),
            "end": (days([contract.end for contract in contracts]), ""),
            "price": (prices, ".4f"),
            "futures_rate": ([result.rate for result in results], PERCENT),
            "adjustment_bp": ([1e4 * result.adjustment for result in results], BASIS_POINTS),
            **({"stderr_bp": (errors, BASIS_POINTS)} if errors else {}),
            "forward": ([result.forward for result in results], PERCENT),
        }
    )


def report(target: Reportable, pricer: Pricer | Model, discount: YieldCurve | None = None) -> Table:
    """A table of dates, forwards, adjustments and rates.

    For a coupon, leg, swap or bond it lists the floating coupons still to be paid, with the present
    value of their convexity, as `Book.table` does. For a mapping from futures to prices it lists
    the implied forwards, and for a list of contracts the prices that their curves imply.

    Args:
        target: A coupon, leg, swap, bond or `Book`; or a list of futures contracts; or a mapping
            from contracts to prices.
        pricer: A pricer or a model.
        discount: The curve for convexity values. By default each coupon's own index gives it.

    Returns:
        A `Table`. Rates are decimals, and columns that end in `_bp` are in basis points.

    >>> from ql_convexity import HullWhite, ModelPricer, report, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> report(market.cms_leg("10Y", 10), pricer)["adjustment_bp"][-1].round(2).item()
    29.83
    """
    if isinstance(target, Labelled) or contracts_of(target):
        return _futures_table(target, as_pricer(pricer))
    book = target if isinstance(target, Book) else Book([target])
    table = book.table(as_pricer(pricer), discount, include_paid=False)
    return table if isinstance(target, Book) else without_column(table, "target")


def labelled(pricers: Pricers) -> dict[str, Pricer]:
    """Pricers by name, from a mapping, a list or one pricer."""
    if isinstance(pricers, Pricer | Model):
        pricers = [pricers]
    if not isinstance(pricers, Mapping):
        inputs.instance("pricers", pricers, Sequence, "a mapping from names to pricers, or a list")
        names = [
            f"{type(getattr(p, 'model', p)).__name__} {getattr(p, 'method', '')}".strip()
            for p in pricers
        ]
        unique = len(set(names)) == len(names)
        pricers = {
            name if unique else f"{i + 1} {name}": p
            for i, (name, p) in enumerate(zip(names, pricers))
        }
    if not pricers:
        raise ConvexityError("pricers is empty")
    return {str(name): as_pricer(pricer) for name, pricer in pricers.items()}


def reports(
    target: Reportable, pricers: Pricers, discount: YieldCurve | None = None
) -> dict[str, Table]:
    is_strip = isinstance(target, Labelled | Book) or contracts_of(target)
    subject = target if is_strip else Book([target])
    return {name: report(subject, pricer, discount) for name, pricer in labelled(pricers).items()}


def compare(target: Reportable, pricers: Pricers, discount: YieldCurve | None = None) -> Table:
    """The adjustment under each of several pricers, side by side.

    Args:
        target: A coupon, leg, swap, bond or `Book`; or a list of futures contracts; or a mapping
            from contracts to prices.
        pricers: A mapping from names to pricers or models, or a list of them.
        discount: The curve for convexity values. By default each coupon's own index gives it.

    Returns:
        A `Table` with a column `<name>_bp` for each pricer, in basis points.

    >>> from ql_convexity import HullWhite, MarketPricer, ModelPricer, compare, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> pricers = {"model": pricer, "smile": MarketPricer(market.cube)}
    >>> compare(market.cms_leg("10Y", 10), pricers).columns[-2:]
    ('model_bp', 'smile_bp')
    """
    tables = reports(target, pricers, discount)
    first = next(iter(tables.values()))
    note = ""
    if "contract" in first.columns:
        shared = {"contract": "", "start": "", "end": ""}
    else:
        shared = {"index": "", "fixing": "", "payment": "", "forward": PERCENT}
        values = (f"{name} {np.sum(table['convexity_pv']):,.2f}" for name, table in tables.items())
        if note_of(first).startswith("Convexity value"):  # Not where currencies differ.
            note = f"Convexity value: {'; '.join(values)}."
    columns = {name: (first[name], spec) for name, spec in shared.items()}
    columns |= {
        f"{name}_bp": (table["adjustment_bp"], BASIS_POINTS) for name, table in tables.items()
    }
    return Table(columns, note)
