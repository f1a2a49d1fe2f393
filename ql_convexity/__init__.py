"""Live convexity adjustments for QuantLib coupons, legs and futures curves.

The names in `__all__` are public, as are those in the `__all__` of `plots` and `sample`.
Everything else is private.
"""

from . import moved, plots, sample
from .adapters.curves import TwoCurves
from .adapters.structured_legs import DigitalLeg, FormulaLeg, RangeAccrualLeg
from .adapters.surfaces.base import SmileSurface
from .adapters.surfaces.fitted import fit_smiles
from .adapters.surfaces.sabr import SabrSmiles
from .bridge.attach import set_coupon_pricer
from .bridge.helpers import futures_curve, futures_helper, futures_helpers, futures_quote
from .bridge.instruments import adjusted
from .bridge.legs import adjusted_leg
from .bridge.patch import install, uninstall
from .calibration.cms import fit_cms, implied_mean_reversion
from .calibration.implied import implied_correlation, implied_volatility
from .calibration.swaptions import calibrate
from .errors import ConvexityError, ConvexityWarning
from .futures.codes import future
from .futures.contracts import IborFuture, OvernightFuture
from .futures.files import read_futures
from .models.cheyette import Cheyette, LinearLocalVol
from .models.gaussian import G2, AminJarrow, GaussianHJM, HoLee, HullWhite, MercurioMoraleda
from .models.native import from_quantlib
from .models.parameters import Piecewise
from .pricers.market import MarketPricer
from .pricers.model import ModelPricer
from .pricers.quanto import QuantoPricer
from .pricers.results import AdjustedRate
from .reports.checks import cross_check
from .reports.tables import compare, report
from .risk.book import Book
from .risk.spreads import par_spread

__version__ = "0.1.0"

moved.register()

__all__ = [
    "G2",
    "AdjustedRate",
    "AminJarrow",
    "Book",
    "Cheyette",
    "ConvexityError",
    "ConvexityWarning",
    "DigitalLeg",
    "FormulaLeg",
    "GaussianHJM",
    "HoLee",
    "HullWhite",
    "IborFuture",
    "LinearLocalVol",
    "MarketPricer",
    "MercurioMoraleda",
    "ModelPricer",
    "OvernightFuture",
    "Piecewise",
    "QuantoPricer",
    "RangeAccrualLeg",
    "SabrSmiles",
    "SmileSurface",
    "TwoCurves",
    "adjusted",
    "adjusted_leg",
    "calibrate",
    "compare",
    "cross_check",
    "fit_cms",
    "fit_smiles",
    "from_quantlib",
    "future",
    "futures_curve",
    "futures_helper",
    "futures_helpers",
    "futures_quote",
    "implied_correlation",
    "implied_mean_reversion",
    "implied_volatility",
    "install",
    "par_spread",
    "plots",
    "read_futures",
    "report",
    "sample",
    "set_coupon_pricer",
    "uninstall",
]
