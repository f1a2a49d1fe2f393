import pytest
import QuantLib as ql

import ql_convexity as qlc

from support import (
    calculated,
    close,
    cms_leg,
    floaters,
    hull_white,
    ibor_leg,
    optionlet_vols,
    rates,
)


def entry_points():
    return (
        ql.setCouponPricer,
        ql.QuantLib.setCouponPricer,
        ql.FloatingRateCoupon.setPricer,
        ql.CappedFlooredCoupon.setPricer,
    )


def test_existing_scripts_take_our_pricers():
    pricer, leg = hull_white(), cms_leg(floors=[0.02])
    single, wrapped = (
        floaters(cms_leg())[-1],
        ql.CappedFlooredCoupon(floaters(ibor_leg())[-1], 0.03),
    )
    with pytest.raises(TypeError):
        ql.setCouponPricer(leg, pricer)
    with qlc.install():
        ql.setCouponPricer(leg, pricer)
        single.setPricer(pricer)
        wrapped.setPricer(p=pricer)
    coupons = [*leg, single, wrapped]
    assert rates(coupons) == close(calculated(coupons, pricer), 1e-10)


def test_native_pricers_behave_as_before():
    black = ql.BlackIborCouponPricer(ql.OptionletVolatilityStructureHandle(optionlet_vols()))
    plain, patched = ibor_leg(isInArrears=True), ibor_leg(isInArrears=True)
    ql.setCouponPricer(plain, black)
    with qlc.install():
        ql.setCouponPricer(patched, black)
        with pytest.raises(RuntimeError, match="not compatible"):
            ql.setCouponPricer(cms_leg(), black)
    assert rates(patched) == close(rates(plain), 0)


def test_installing_twice_and_uninstalling():
    before = entry_points()
    qlc.install()
    patched = entry_points()
    with qlc.install():
        assert entry_points() == patched
    assert entry_points() == patched
    assert not set(patched) & set(before)
    qlc.uninstall()
    qlc.uninstall()
    assert entry_points() == before
    with pytest.raises(KeyError), qlc.install():
        raise KeyError
    assert entry_points() == before
