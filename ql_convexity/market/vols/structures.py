"""Read QuantLib's swaption and optionlet volatility structures as smiles."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import QuantLib as ql

from ... import inputs, slips, wheel
from ...clock import year_fractions
from ...dates import date, iso
from ...errors import ConvexityError, warn_once
from ...methods.numerics.adjoint import plain, with_partials
from ...methods.numerics.rates import Array
from ...methods.smile.quotes import Smile

MAX_NORMAL_VOL = 0.2
MAX_LOGNORMAL_VOL = 10.0
# An unshifted lognormal volatility of this size is a normal one with the wrong type.
_NORMAL_LOOKING = 0.001, 0.025

# QuantLib gives no slope of a smile. This step measures it, upwards since strikes have a floor.
_STRIKE_STEP = 1e-9

Quote = Callable[[float], float]


def checked(smile: Smile) -> Smile:
    if smile.shift is not None and (low := smile.forward + smile.shift <= 0).any():
        raise ConvexityError(
            f"the forward {smile.forward[low][0]:.6g} is not above minus the shift "
            f"{smile.shift[low][0]:g} of the lognormal volatility; use normal or shifted ones"
        )
    vols = smile.quote(smile.forward[:, None])[:, 0]
    limit = MAX_NORMAL_VOL if smile.shift is None else MAX_LOGNORMAL_VOL
    if (bad := (vols < 0) | (vols > limit)).any():
        kind = "normal" if smile.shift is None else "lognormal"
        raise ConvexityError(
            f"the at-the-money {kind} volatility is {vols[bad][0]:g}, outside [0, {limit:g}]; "
            "volatilities are decimals"
        )
    check_units(plain(vols), plain(smile.forward), smile.shift)
    return smile


def check_units(vols: Array, forward: Array, shift: Array | None) -> None:
    """Warn of at-the-money volatilities that look like another kind, or like percentages."""
    highest = float(vols.max())
    if shift is None:
        if slips.is_too_volatile(highest, float(np.abs(forward).max())):
            slips.warn_of_normal_volatility("the at-the-money normal volatility", highest)
        return
    slips.check_lognormal_volatility(highest)
    if (odd := (_NORMAL_LOOKING[0] < vols) & (vols < _NORMAL_LOOKING[1]) & (shift == 0)).any():
        message = f"a lognormal volatility of {vols[odd][0]:g} looks normal; is ql.Normal missing?"
        warn_once(message, "a lognormal volatility that looks normal")


def with_units_checked(smile: Smile) -> Smile:
    """For the smile of a surface, whose distribution gives its normal volatility."""
    assert smile.distribution is not None
    vols = plain(smile.distribution.deviation) / np.sqrt(np.maximum(smile.time, 1e-300))
    check_units(np.where(smile.time > 0, vols, 0.0), plain(smile.forward), None)
    return smile


def _by_row(
    quotes: Sequence[Quote], lowest_strikes: Sequence[float], forward: Array
) -> Callable[[Array], Array]:
    """Ask each row at each strike, or only once where its structure has no smile."""
    flat: list[float | None] = []
    for quote, lowest, level in zip(quotes, lowest_strikes, plain(forward).tolist()):
        # Only structures that ignore the strike accept every strike.
        probes = {quote(level + offset) for offset in (0.0, 0.01, 0.1)} if lowest < -1e300 else ()
        flat.append(next(iter(probes)) if len(probes) == 1 else None)

    def vols(strikes: Array) -> Array:
        result = np.empty(strikes.shape)
        for row, (quote, vol) in enumerate(zip(quotes, flat)):
            result[row] = list(map(quote, strikes[row].tolist())) if vol is None else vol
        return result

    def skew(_: Array, strikes: Array) -> Array:
        return (vols(strikes + _STRIKE_STEP) - vols(strikes)) / _STRIKE_STEP

    return with_partials(skew)(vols)


def quoted_dates(name: str, vols: ql.TermStructure, fixings: Array) -> tuple[Array, Array]:
    """The dates to ask the structure for, and their times. No variance accrues before its start."""
    start = vols.referenceDate().serialNumber()
    last = vols.maxDate().serialNumber()
    if fixings.max() > last and not vols.allowsExtrapolation():
        raise ConvexityError(
            f"{name} ends on {iso(last)}, before the fixing on {iso(fixings.max())}; extend it or "
            "call enableExtrapolation() on it"
        )
    times = year_fractions(vols.dayCounter(), np.array(start), np.maximum(fixings, start))
    return np.where(times > 0, fixings, start + 7), times


def _sections(
    handle: ql.SwaptionVolatilityStructureHandle, tenor: ql.Period, fixings: Array
) -> tuple[list[ql.SmileSection], Array, Array | None]:
    """The smile of each fixing, its time, and its shift unless the volatilities are normal."""
    vols = inputs.linked("swaption_vols", handle)
    dates, times = quoted_dates("swaption_vols", vols, fixings)
    sections = [vols.smileSection(date(day), tenor) for day in dates.tolist()]
    normal = sections[0].volatilityType() == ql.Normal
    return sections, times, None if normal else np.array([each.shift() for each in sections])


def swaption_smile(
    handle: ql.SwaptionVolatilityStructureHandle, tenor: ql.Period, fixings: Array, forward: Array
) -> Smile:
    sections, times, shifts = _sections(handle, tenor, fixings)
    quotes = [partial(ql.SmileSection.volatility, wheel.bare(section)) for section in sections]
    lowest = [section.minStrike() for section in sections]
    return checked(Smile(forward, times, shifts, _by_row(quotes, lowest, forward)))


def shortest_tenor(vols: object) -> ql.Period:
    """The shortest swap tenor that is quoted, or a year where that is hidden, as by a handle."""
    shown = isinstance(vols, ql.SwaptionVolatilityDiscrete)
    return ql.Period(str(vols.swapTenors()[0])) if shown else ql.Period(1, ql.Years)  # type: ignore[attr-defined]


def at_the_money(
    handle: ql.SwaptionVolatilityStructureHandle, tenor: ql.Period, fixings: Array, forward: Array
) -> Smile:
    """Flat smiles at the swaptions' at-the-money volatilities."""
    sections, times, shifts = _sections(handle, tenor, fixings)
    # A matrix has no forward of its own, and ignores the strike.
    centres = [0.0 if (level := s.atmLevel()) == ql.nullDouble() else level for s in sections]
    atm = np.array([section.volatility(centre) for section, centre in zip(sections, centres)])
    return checked(Smile(forward, times, shifts, lambda k: atm[:, None] + 0 * k))


def optionlet_smile(
    handle: ql.OptionletVolatilityStructureHandle, fixings: Array, forward: Array
) -> Smile:
    vols = inputs.linked("optionlet_vols", handle)
    dates, times = quoted_dates("optionlet_vols", vols, fixings)
    shift = wheel.optionlet_shift(vols, int(dates.max()))

    def quote(day: ql.Date, strike: float) -> float:
        # Replication needs strikes beyond those quoted.
        return ql.OptionletVolatilityStructure.volatility(wheel.bare(vols), day, strike, True)

    quotes = [partial(quote, day) for day in wheel.bare_dates(dates)]
    vol = _by_row(quotes, [vols.minStrike()] * len(quotes), forward)
    return checked(
        Smile(forward, times, None if shift is None else np.full(len(dates), shift), vol)
    )


def fx_volatility(
    handle: ql.BlackVolTermStructureHandle, fixings: Array, strike: float | None
) -> Array:
    vols = inputs.linked("fx_vol", handle)
    dates = [date(day) for day in quoted_dates("fx_vol", vols, fixings)[0].tolist()]
    if strike is None:
        ends = max(vols.minStrike(), 1e-3), min(vols.maxStrike(), 1e3)
        strike = ends[0]
        probes = np.geomspace(*ends, 7).clip(*ends).tolist()
        if any(len({round(vols.blackVol(day, k), 12) for k in probes}) > 1 for day in dates):
            raise ConvexityError("fx_vol has a smile; give fx_strike, the FX forward to read it at")
    return np.array([vols.blackVol(day, strike) for day in dates])
