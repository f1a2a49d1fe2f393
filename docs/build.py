"""Rebuild api.md from the docstrings, and the pictures from the illustrative market."""

import ast
import dataclasses
import inspect
import re
import sys
from pathlib import Path

import ql_convexity as qlc
from ql_convexity import table
from ql_convexity.calibration import cms, implied, swaptions
from ql_convexity.pricers import base, market, results
from ql_convexity.reports import checks

DOCS = Path(__file__).parent
SECTIONS = {
    "Models": (
        "HullWhite HoLee G2 AminJarrow MercurioMoraleda GaussianHJM Cheyette LinearLocalVol "
        "Piecewise from_quantlib"
    ),
    "Curves": "TwoCurves",
    "Smiles": "fit_smiles SabrSmiles SmileSurface fit_cms implied_correlation",
    "Pricers": "ModelPricer MarketPricer QuantoPricer AdjustedRate",
    "Structured legs": "FormulaLeg DigitalLeg RangeAccrualLeg",
    "Into QuantLib": "set_coupon_pricer adjusted adjusted_leg install uninstall",
    "Futures": (
        "future IborFuture OvernightFuture read_futures futures_quote futures_helper "
        "futures_helpers futures_curve"
    ),
    "Analysis": (
        "Book scenarios par_spread report compare cross_check "
        "calibrate implied_volatility implied_mean_reversion"
    ),
    "Errors": "ConvexityError ConvexityWarning",
}
RETURNED = (
    table.Table,
    results.AdjustedRates,
    checks.CrossCheck,
    swaptions.Calibration,
    implied.ImpliedVolatility,
    cms.ImpliedMeanReversion,
    cms.CmsFit,
    market.WingReport,
)


def signature(function):
    """With the annotations as they are written, whose names the section on types explains."""
    text = str(inspect.signature(function)).replace("(self, ", "(").replace("(self)", "()")
    text = re.sub(r"""(: |-> )(['"])(.*?)\2""", r"\1\3", text)
    return text.replace("averaging: int = 1", "averaging: int = ql.RateAveraging.Compound")


def unions():
    """Each named union that is defined in the package."""
    for path in sorted(Path(qlc.__file__).parent.rglob("*.py")):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation) == "TypeAlias":
                yield node.target.id, ast.unparse(node.value).replace(" | ", " or ")


def prose(item):
    """The docstring without its examples, which the tests run from the source."""
    return re.sub(r"\n*>>>.*", "", inspect.cleandoc(item.__doc__ or ""), flags=re.DOTALL)


def members(kind):
    """Public methods and properties, less those that have a heading of their own."""
    described = {base.Pricer, table.Table} - {kind}
    owners = [
        each
        for each in kind.__mro__
        if each.__module__.startswith("ql_convexity") and each not in described
    ]
    found = {
        name: item
        for owner in reversed(owners)
        for name, item in vars(owner).items()
        if name[0] != "_"
    }
    names = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    names += [name for name, item in found.items() if isinstance(item, property)]
    if names:
        yield "Attributes: " + ", ".join(f"`{name}`" for name in names) + "."
    for name, item in found.items():
        if inspect.isfunction(item):
            yield f"#### `.{name}{signature(item)}`\n\n{prose(item)}"


def entry(name, item, constructed=True):
    called = constructed and not (inspect.isclass(item) and issubclass(item, Exception))
    parts = [f"### `{name}{signature(item) if called else ''}`", prose(item)]
    return "\n\n".join([*parts, *(members(item) if inspect.isclass(item) else ())])


def api():
    parts = [
        "# API",
        "`make docs` builds this page from the docstrings. Names are in `ql_convexity`.",
    ]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        if title == "Models":
            parts.append(prose(sys.modules[qlc.HullWhite.__module__]))
        if title == "Pricers":
            parts.append(
                entry("every pricer", base.Pricer, constructed=False).replace(
                    "`every pricer`", "Every pricer"
                )
            )
        parts += [entry(name, getattr(qlc, name)) for name in names.split()]
    parts += [
        "## Plots",
        *(entry(f"plots.{name}", getattr(qlc.plots, name)) for name in qlc.plots.__all__),
    ]
    parts += [
        "## The sample market",
        entry("sample.Market", qlc.sample.Market).replace(
            repr(qlc.sample.ILLUSTRATIVE), "ILLUSTRATIVE"
        ),
    ]
    parts += [
        "## Returned objects",
        *(entry(kind.__name__, kind, constructed=False) for kind in RETURNED),
    ]
    page = "\n\n".join(parts)
    rows = [
        f"| `{name}` | `{text}` |" for name, text in unions() if re.search(rf"[ \[]{name}\b", page)
    ]
    return "\n".join([page, "", "## Types", "", "| Name | Is |", "|---|---|", *rows, ""])


def pictures():
    import QuantLib as ql

    data = qlc.sample.Market()
    index, expiries = data.swap_index("10Y"), ["2Y", "5Y", "10Y", "20Y"]
    model = qlc.calibrate(qlc.HullWhite(0.03, 0.01), data.atm, index, expiries).model
    skewed, smile = (
        qlc.Cheyette(model.a, qlc.LinearLocalVol(model.sigma, 25)),
        qlc.MarketPricer(data.cube),
    )
    pricers = {
        "Cheyette, skew 25": skewed,
        "the same by simulation": qlc.ModelPricer(skewed, "monte_carlo", paths=2**16),
        "smile replication": smile,
        "at-the-money volatility": qlc.MarketPricer(data.atm),
        "calibrated Hull-White": model,
    }
    tenors = ["1Y", "2Y", "5Y", "10Y", "20Y", "30Y"]
    drawn = {
        "adjustments": (
            "CMS10Y coupons",
            qlc.plots.adjustments(data.cms_leg("10Y", 20, "1Y"), pricers),
        ),
        "heat-map": ("Calibrated Hull-White", qlc.plots.heat_map(model, index, tenors, tenors)),
        "smile": (
            "10Y into 10Y",
            qlc.plots.smile(qlc.fit_smiles(data.cube), index, ql.Date(15, 1, 2035)),
        ),
        "replication": (
            "CMS10Y in ten years",
            qlc.plots.replication(smile, index, ql.Date(15, 1, 2035), ql.Date(15, 1, 2036)),
        ),
    }
    for name, (title, ax) in drawn.items():
        ax.set_title(f"{title}, on the illustrative market")
        ax.figure.savefig(DOCS / "images" / f"{name}.png", dpi=90)


if __name__ == "__main__":
    (DOCS / "api.md").write_text(api(), encoding="utf-8")
    pictures()
