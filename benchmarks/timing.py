"""What the speed benchmarks share: clocks, moves, books and the table's rows."""

import itertools
import random
import resource
import statistics
import sys
import time
from pathlib import Path

import QuantLib as ql

import ql_convexity as qlc

HULL_WHITE = qlc.HullWhite(0.03, 0.01)
G2 = qlc.G2(0.5, 0.012, 0.03, 0.01, -0.7)


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def medians(move, actions, runs):
    """The median time of each action after a move. They take turns, so noise hits all alike."""
    times = [[] for _ in actions]
    for _ in range(runs + 1):
        for action, own in zip(actions, times):
            move()
            own.append(seconds(action))
    return [statistics.median(own[1:]) for own in times]


def peak_megabytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux that figure starts from the parent's peak, which would hide a small book.
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1e3


def mover(quote, then=lambda: None, size=1e-4):
    steps = itertools.cycle([size, -size])

    def move():
        quote.setValue(quote.value() + next(steps))
        then()

    return move


def curve_mover(market):
    return mover(market.quotes["OIS 10Y"], lambda: market.forecast.discount(1.0))


def rounded(number):
    """Two digits, which is more than the noise between runs leaves."""
    number = float(f"{number:.2g}")
    return f"{number:,.0f}" if number >= 10 else f"{number:g}"


def duration(time):
    return f"{rounded(time)} s" if time >= 1 else f"{rounded(1e3 * time)} ms"


def header(title, peer="Peer"):
    print(f"\n| {title} | Ours | {peer} | Ratio |\n|---|---|---|---|", flush=True)


def row(case, ours, peer):
    ratio = "about the same"
    if ours < 0.9 * peer:
        ratio = f"{rounded(peer / ours)} times faster"
    elif peer < 0.9 * ours:
        ratio = f"{rounded(ours / peer)} times slower"
    print(f"| {case} | {duration(ours)} | {duration(peer)} | {ratio} |", flush=True)


def scattered_legs(market, coupons, **terms):
    """Ten-year quarterly legs that start on any day of the next five years."""
    days, tenors = random.Random(1), itertools.cycle(["2Y", "10Y", "30Y"])
    starts = (
        market.calendar.adjust(market.today + days.randint(7, 1826)) for _ in range(coupons // 40)
    )
    return [market.cms_leg(next(tenors), 10, start=start, **terms) for start in starts]


def native_swap(market, legs, pricer=None):
    for leg in legs if pricer else ():
        ql.setCouponPricer(leg, pricer)
    swap = ql.Swap(legs, [False] * len(legs))
    swap.setPricingEngine(ql.DiscountingSwapEngine(market.discount))
    return swap
