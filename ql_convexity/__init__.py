"""Live convexity adjustments for QuantLib coupons, legs and futures curves.

The names in `__all__` are public, as are those in the `__all__` of `plots` and `sample`.
Everything else is private. Each name is loaded at its first use, so that a program pays for
SciPy and for the rest of the package only if it needs them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from . import moved

if TYPE_CHECKING:
    from . import plots, sample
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
    from .calibration.swaptions import calibrate, calibrate_caps
    from .errors import ConvexityError, ConvexityWarning
    from .futures.codes import future
    from .futures.contracts import IborFuture, OvernightFuture
    from .futures.files import read_futures
    from .models.cheyette import Cheyette, LinearLocalVol, QuadraticLocalVol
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
    from .risk.scenarios import scenarios
    from .risk.spreads import par_spread

__version__ = "0.2.0"

moved.register()

_HOMES = {
    "adapters.curves": "TwoCurves",
    "adapters.structured_legs": "DigitalLeg FormulaLeg RangeAccrualLeg",
    "adapters.surfaces.base": "SmileSurface",
    "adapters.surfaces.fitted": "fit_smiles",
    "adapters.surfaces.sabr": "SabrSmiles",
    "bridge.attach": "set_coupon_pricer",
    "bridge.helpers": "futures_curve futures_helper futures_helpers futures_quote",
    "bridge.instruments": "adjusted",
    "bridge.legs": "adjusted_leg",
    "bridge.patch": "install uninstall",
    "calibration.cms": "fit_cms implied_mean_reversion",
    "calibration.implied": "implied_correlation implied_volatility",
    "calibration.swaptions": "calibrate calibrate_caps",
    "errors": "ConvexityError ConvexityWarning",
    "futures.codes": "future",
    "futures.contracts": "IborFuture OvernightFuture",
    "futures.files": "read_futures",
    "models.cheyette": "Cheyette LinearLocalVol QuadraticLocalVol",
    "models.gaussian": "G2 AminJarrow GaussianHJM HoLee HullWhite MercurioMoraleda",
    "models.native": "from_quantlib",
    "models.parameters": "Piecewise",
    "pricers.market": "MarketPricer",
    "pricers.model": "ModelPricer",
    "pricers.quanto": "QuantoPricer",
    "pricers.results": "AdjustedRate",
    "reports.checks": "cross_check",
    "reports.tables": "compare report",
    "risk.book": "Book",
    "risk.scenarios": "scenarios",
    "risk.spreads": "par_spread",
}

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
    "QuadraticLocalVol",
    "QuantoPricer",
    "RangeAccrualLeg",
    "SabrSmiles",
    "SmileSurface",
    "TwoCurves",
    "adjusted",
    "adjusted_leg",
    "calibrate",
    "calibrate_caps",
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
    "scenarios",
    "set_coupon_pricer",
    "uninstall",
]


def _load(name: str) -> object:
    if name in ("plots", "sample"):
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# Hidden from type checkers, which would otherwise accept any name.
if not TYPE_CHECKING:
    __getattr__ = _load
