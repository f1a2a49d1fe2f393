"""A CMS bond's price, and a CMS swap's fair rate and spread, from QuantLib's own instruments."""

import QuantLib as ql

import ql_convexity as qlc

from market import Market


def cms_bond(market, pricer):
    bond = ql.CmsRateBond(
        2, 100.0, market.schedule(10, "1Y"), market.swap_index("10Y"), ql.Actual360(),
        ql.ModifiedFollowing, 2, [1.0], [0.0], [], [],
    )  # fmt: skip
    bond.setPricingEngine(ql.DiscountingBondEngine(market.discount))
    qlc.set_coupon_pricer(bond, pricer)
    return bond


def cms_swap(market, pricer, other_leg):
    """Pay `other_leg`, and receive CMS10Y for ten years."""
    swap = ql.Swap(other_leg, market.cms_leg("10Y", 10, "1Y"))
    swap.setPricingEngine(ql.DiscountingSwapEngine(market.discount))
    qlc.set_coupon_pricer(swap, pricer)
    return swap


def fixed_leg(market, rate):
    return ql.FixedRateLeg(market.schedule(10, "1Y"), ql.Actual360(), [1e6], [rate])


def euribor_leg(market, spread):
    return ql.IborLeg([1e6], market.schedule(10, "6M"), market.ibor, spreads=[spread])


def fair_level(market, pricer, make_leg):
    """The rate or spread on the paid leg at which the swap is worth nothing."""
    swap = cms_swap(market, pricer, make_leg(market, 0.0))
    return -swap.NPV() / swap.legBPS(0) * 1e-4


def main():
    market = Market()
    models = {
        "no volatility": qlc.HoLee(0.0),
        "Ho-Lee": qlc.HoLee(0.0075),
        "Hull-White": qlc.HullWhite(0.03, 0.009),
        "Amin-Jarrow": qlc.AminJarrow(0.008, -0.0001),
        "Mercurio-Moraleda": qlc.MercurioMoraleda(0.007, 0.15, 0.25),
        "G2": qlc.G2(0.5, 0.012, 0.03, 0.01, -0.7),
    }
    print("Ten years of CMS10Y on the illustrative market")
    print(f"{'model':<18} {'bond price':>10} {'fair rate':>10} {'fair spread':>12}")
    for name, model in models.items():
        pricer = qlc.ModelPricer(model)
        rate, spread = (fair_level(market, pricer, leg) for leg in (fixed_leg, euribor_leg))
        print(
            f"{name:<18} {cms_bond(market, pricer).cleanPrice():10.4f} {rate:10.4%} "
            f"{1e4 * spread:9.2f} bp"
        )


if __name__ == "__main__":
    main()
