"""The market of the examples, and QuantLib's own CMS pricer to set beside ours."""

import QuantLib as ql

from ql_convexity.sample import ILLUSTRATIVE, Market

__all__ = ["ILLUSTRATIVE", "Market", "linear_tsr_pricer"]


def linear_tsr_pricer(vols, mean_reversion, bounds=(-0.10, 0.20)):
    """QuantLib's own replication pricer."""
    settings = ql.LinearTsrPricerSettings()
    settings.withRateBound(*bounds)
    handles = ql.SwaptionVolatilityStructureHandle(vols), ql.makeQuoteHandle(mean_reversion)
    return ql.LinearTsrPricer(*handles, ql.YieldTermStructureHandle(), settings)
