"""Daily observations from a few anchors, against a price for every day."""

import numpy as np
import pytest
import QuantLib as ql
from cubes import SNAPSHOTS, Cube, cube_of, quoted_vols, snapshot

import ql_convexity as qlc
from ql_convexity.pricers import simple

from support import ACT360, BP, TODAY, add_fixings, euribor_swap, ignore_wing_warnings, schedule

pytestmark = ignore_wing_warnings


@pytest.fixture
def compared(monkeypatch):
    """A function that gives the largest error in a coupon's rate, and the share of days saved."""

    def compare(legs, pricer):
        book, anchored, smooth = qlc.Book(legs), [], simple.priced_from_anchors

        def counted(*arguments):
            result = smooth(*arguments)
            anchored.append(
                (len(result[0].positions) if result else 0, len(arguments[2].positions))
            )
            return result

        with monkeypatch.context() as patch:
            patch.setattr(simple, "priced_from_anchors", counted)
            rates = book.rates(pricer, include_paid=False)
            patch.setattr(simple, "priced_from_anchors", lambda *_: None)
            errors = rates - book.rates(pricer, include_paid=False)
        return np.abs(errors).max(), np.divide(*np.sum(anchored, axis=0))

    return compare


def seasoned_legs(market, years=4):
    two, ten = market.swap_index("2Y"), market.swap_index("10Y")
    for index in (two, ten):
        add_fixings(index, market.today - 100, market.today - 1)
    start = market.calendar.adjust(market.today - 50)
    quarterly, annual = ((1e6, market.schedule(years, p, start), ACT360) for p in ("3M", "1Y"))
    return [
        qlc.RangeAccrualLeg(*quarterly, two, 0.08, 0.02, 0.035),
        qlc.RangeAccrualLeg(*annual, ten, 0.05, upper=0.04, calendar_days=True, cutoff_days=5),
        qlc.RangeAccrualLeg(*quarterly, ql.SwapSpreadIndex("Slope", ten, two), 0.05, 0.0),
        qlc.RangeAccrualLeg(
            1e6, schedule(0.25, "3M", start + 1400, market.calendar), ACT360, ten, two, 0.03
        ),
    ]


@pytest.mark.parametrize("name", SNAPSHOTS)
@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_the_error_on_the_real_markets(name, noise, compared):
    """With noise there is also one wrong at-the-money quote, which puts a sharp kink in time."""
    market = snapshot(name)
    expiries, tenors, offsets, vols = quoted_vols(market)
    vols *= 1 + noise * np.random.default_rng(1).normal(size=vols.shape)
    vols[expiries.index("1Y"), tenors.index("10Y"), offsets.index(0)] += 10 * BP * (noise > 0)
    cube = cube_of(expiries, tenors, offsets, vols, market.swap_index("10Y"))
    pricer = qlc.MarketPricer(qlc.fit_smiles(cube), correlation=0.85)
    error, saved = compared(seasoned_legs(market), pricer)
    assert 0 < error < 0.05 * BP and saved > 0.4


@pytest.mark.parametrize("vol", [1e-6, 1e-4, 1e-3])
def test_a_low_volatility_and_a_barrier_at_the_forward(vol, compared):
    index = euribor_swap("2Y")
    level = index.fixing(TODAY + 700)
    leg = qlc.RangeAccrualLeg(1e6, schedule(3, "3M"), ACT360, index, 0.1, level, level + 3 * BP)
    cube = Cube(vol=vol, spread=lambda _: 0.0)
    assert compared([leg], qlc.MarketPricer(cube.fit()))[0] < 0.05 * BP


def test_a_quanto_is_smoothed_and_a_cube_is_not(compared):
    leg = qlc.RangeAccrualLeg(1e6, schedule(3, "3M"), ACT360, euribor_swap(), 0.05, 0.02, 0.04)
    error, saved = compared([leg], qlc.QuantoPricer(qlc.MarketPricer(Cube().fit()), 0.1, 0.3))
    assert error < 0.05 * BP and saved > 0.5
    assert compared([leg], qlc.MarketPricer(Cube().vols)) == (0, 0)


def test_a_coupon_does_not_depend_on_its_batch():
    market = qlc.sample.Market()
    legs, pricer = (
        seasoned_legs(market, 2),
        qlc.MarketPricer(qlc.fit_smiles(market.cube), correlation=0.8),
    )
    alone = np.concatenate([qlc.Book([leg]).rates(pricer) for leg in legs])
    assert qlc.Book(legs * 2).rates(pricer) == pytest.approx(np.tile(alone, 2), abs=1e-13)


def test_a_high_coupon_on_a_distant_spread(compared):
    """Thirty years out, the jitter in the adjustments is larger than the tolerance."""
    spread = ql.SwapSpreadIndex("Slope", euribor_swap("10Y"), euribor_swap("2Y"))
    leg = qlc.RangeAccrualLeg(1e6, schedule(2, "3M", TODAY + 11_000), ACT360, spread, 0.2, 0.0)
    error, saved = compared([leg], qlc.MarketPricer(Cube().fit(), correlation=0.9))
    assert error < 0.05 * BP and saved > 0.5
