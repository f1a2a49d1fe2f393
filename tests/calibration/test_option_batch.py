"""A calibration prices its options in one padded batch, which must not change any of them."""

import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.calibration.options import Caplet, OptionBatch, QuotedSwaption
from ql_convexity.market.forwards.indexes import read_index
from ql_convexity.pricers.market import market_engine
from ql_convexity.pricers.model import model_engine

from support import (
    BP,
    cheyette,
    close,
    euribor_swap,
    g2,
    optionlet_vols,
    sloped,
    sofr_swap,
    swaption_vols,
)


def swaptions(engine):
    # An indexed coupon's rate can mature after it is paid, which gives only some swaps a delay.
    ql.IborCoupon.createIndexedCoupons()
    vols = market_engine(qlc.MarketPricer(swaption_vols())).smiles
    cases = [(sofr_swap("2Y"), "5Y"), (euribor_swap("30Y"), "1Y"), (euribor_swap("7Y"), "3Y")]
    options = [
        QuotedSwaption(engine, vols, read_index(index), expiry, offset)
        for index, expiry in cases
        for offset in (-0.01, 0.01)
    ]
    assert {each.underlying.delays is None for each in options} == {False, True}
    return options


def overnight_caplets(engine):
    vols = ql.OptionletVolatilityStructureHandle(optionlet_vols())
    index = read_index(ql.Sofr(sloped()))
    return [
        Caplet(engine, vols, index, expiry, offset, effective=False)
        for expiry in ("3Y", "1Y")
        for offset in (-0.01, 0.01)
    ]


@pytest.mark.parametrize("make", [swaptions, overnight_caplets])
@pytest.mark.parametrize("model", [g2, cheyette])
def test_each_option_is_worth_what_it_is_alone(make, model):
    engine = model_engine(model())
    options = make(engine)
    alone = np.concatenate([OptionBatch([each]).model_vols(engine) for each in options])
    # The batch sets only the number of quadrature nodes, which is good to 0.001 bp.
    assert OptionBatch(options).model_vols(engine) == close(alone, 0.001 * BP)
    assert alone.min() > 10 * BP
