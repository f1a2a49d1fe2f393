"""Speed cases off the plain path, and risk runs. The peer for CMS is on the cube."""

import itertools
import random
from functools import partial

import QuantLib as ql
from timing import G2, HULL_WHITE, curve_mover, medians, native_swap, row, scattered_legs, seconds

import ql_convexity as qlc

from market import linear_tsr_pricer

COLLAR = {"caps": [0.05], "floors": [0.01]}


def on_the_cube(market):
    return qlc.MarketPricer(market.cube, mean_reversion=0.02, bounds=(-0.1, 0.2))


def first_pricing(market, legs, pricer):
    """A new book, and the time to read it and price it."""
    books = []
    time = seconds(lambda: (books.append(qlc.Book(legs)), books[0].npv(pricer, market.discount)))
    return books[0], time


def collared(market):
    pricers, set_ups = [qlc.ModelPricer(m) for m in (HULL_WHITE, G2)], []
    # One set-up is too noisy. Each needs new legs, and is timed beside a repricing of those.
    for _ in range(5):
        legs = scattered_legs(market, 10_000, **COLLAR)
        book, set_up = first_pricing(market, legs, pricers[0])
        peer = native_swap(market, legs, linear_tsr_pricer(market.cube, 0.02))
        set_ups.append((set_up, *medians(curve_mover(market), [peer.NPV], 1)))
    actions = [partial(book.npv, pricer, market.discount) for pricer in pricers]
    one, two, native = medians(curve_mover(market), [*actions, peer.NPV], 3)
    row("`Book`, repricing 10,000 collared CMS coupons under Hull-White", one, native)
    row("the same under G2", two, native)
    middle = sorted(set_ups, key=lambda pair: pair[0] / pair[1])[2]
    row("that book's set-up and first pricing, against one repricing", *middle)


def collared_in_place(market):
    ours, native = (market.cms_leg("10Y", 10, **COLLAR) for _ in range(2))
    qlc.set_coupon_pricer(ours, qlc.ModelPricer(HULL_WHITE))
    swaps = (
        native_swap(market, [ours]),
        native_swap(market, [native], linear_tsr_pricer(market.cube, 0.02)),
    )
    times = medians(curve_mover(market), [swap.NPV for swap in swaps], 11)
    row("`set_coupon_pricer`, 40 collared CMS coupons", *times)


def overnight_legs(market, coupons):
    days = random.Random(1)
    starts = (
        market.calendar.adjust(market.today + days.randint(7, 1826)) for _ in range(coupons // 40)
    )
    return [
        ql.OvernightLeg([1e6], market.schedule(10, start=each), market.overnight, paymentLag=2)
        for each in starts
    ]


def overnight(market):
    legs, pricer = overnight_legs(market, 10_000), qlc.ModelPricer(HULL_WHITE)
    book, set_up = first_pricing(market, legs, pricer)
    actions = [partial(book.npv, pricer, market.discount), native_swap(market, legs).NPV]
    times = medians(curve_mover(market), actions, 7)
    row("`Book`, 10,000 lagged overnight coupons, against unadjusted ones", *times)
    plain = first_pricing(market, scattered_legs(market, 10_000), pricer)[1]
    row("its set-up, against that of a CMS `Book`", set_up, plain)


def one_call(market):
    coupon, pricer = ql.as_floating_rate_coupon(market.cms_leg("10Y", 10)[-1]), on_the_cube(market)
    coupon.setPricer(linear_tsr_pricer(market.cube, 0.02))
    call = partial(pricer.cms, market.swap_index("10Y"), coupon.fixingDate(), coupon.date())
    times = medians(curve_mover(market), [call, coupon.rate], 101)
    row("one `pricer.cms` call on the cube, against one coupon", *times)


def new_date(market):
    pricer = on_the_cube(market)
    book, _ = first_pricing(market, scattered_legs(market, 10_000), pricer)
    indexes = [market.swap_index(tenor) for tenor in ("2Y", "10Y", "30Y")] + [
        market.ibor or market.overnight
    ]
    days = (market.calendar.advance(market.today, 7 * n, ql.Days) for n in itertools.count(1))

    def move():
        ql.Settings.instance().evaluationDate = day = next(days)
        for index, past in itertools.product(
            indexes, market.calendar.businessDayList(market.today, day - 1)
        ):
            index.addFixing(past, 0.03, True)
        market.forecast.discount(1.0)

    price = partial(book.npv, pricer, market.discount)
    (again,), (first,) = medians(curve_mover(market), [price], 7), medians(move, [price], 7)
    for index in indexes:
        index.clearFixings()
    ql.Settings.instance().evaluationDate = market.today
    row("the first pricing on a new date, against a repricing", first, again)


def risk(market):
    legs, quotes = scattered_legs(market, 10_000), list(market.quotes.values())
    book, _ = first_pricing(market, legs, on_the_cube(market))
    peer = native_swap(market, legs, linear_tsr_pricer(market.cube, 0.02))
    (native,) = medians(curve_mover(market), [peer.NPV], 3)
    del peer, legs  # They would hear of every bump.
    surface = qlc.MarketPricer(qlc.fit_smiles(market.cube), mean_reversion=0.02)
    for name, pricer in (("the cube", on_the_cube(market)), ("a surface", surface)):
        given = pricer, market.discount
        actions = [
            partial(book.npv, *given),
            partial(book.delta, *given, quotes),
            partial(book.vega, *given),
        ]
        price, delta, vega = medians(curve_mover(market), actions, 3)
        case = f"delta to {len(quotes)} quotes on {name}, against bumping the peer (extrapolated)"
        row(case, delta, 2 * len(quotes) * native)
        row(f"vega to every quote on {name}, against a repricing", vega, price)


CASES = collared, collared_in_place, overnight, one_call, new_date, risk
