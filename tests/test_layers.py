"""The layers of docs/architecture.md."""

import ast
import subprocess
import sys
from importlib.util import resolve_name

from support import ROOT

PACKAGE = ROOT / "ql_convexity"
# Each may import only itself and those before it. The single modules are shared helpers.
LAYERS = [
    "errors",
    "methods",
    "dates",
    "inputs",
    "table",
    "wheel",
    "models",
    "adapters",
    "futures",
    "pricers",
    "bridge",
    "risk",
    "calibration",
    "reports",
    "plots",
    "moved",
]
ENTRY_POINTS = {"__init__", "__main__", "cli"}


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def test_methods_never_reach_quantlib():
    """Not even through `errors`, the one module of ours that they may import."""
    paths = [*(PACKAGE / "methods").rglob("*.py"), PACKAGE / "errors.py"]
    assert len(paths) > 10
    for path in paths:
        for top, *rest in imports(path):
            assert top != "QuantLib", path
            assert top != "ql_convexity" or rest[0] in ("methods", "errors"), path


def test_each_module_imports_only_its_own_layer_and_those_before_it():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        if layer not in ENTRY_POINTS:
            allowed = LAYERS[: LAYERS.index(layer) + 1]
            for top, *rest in imports(path):
                assert top != "ql_convexity" or rest[0] in allowed, (path, rest)


def test_importing_patches_nothing_and_needs_no_extra():
    script = (
        "import sys, QuantLib as ql\n"
        "before = dict(vars(ql)), dict(vars(ql.FloatingRateCoupon))\n"
        "import ql_convexity\n"
        "assert before == (dict(vars(ql)), dict(vars(ql.FloatingRateCoupon)))\n"
        "assert not ql.IndexManager.instance().histories()\n"
        "assert not {'pandas', 'matplotlib'} & set(sys.modules)\n"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0
