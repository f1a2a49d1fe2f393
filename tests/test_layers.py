"""The layers of docs/architecture.md."""

import ast
import subprocess
import sys
from importlib.util import resolve_name

import pytest

from support import ROOT

PACKAGE = ROOT / "ql_convexity"
LAYERS = ["methods", "models", "adapters", "futures", "pricers", "bridge", "analysis"]
# The workarounds that reading needs too.
SHARED = {"wheel", "hidden", "identity"}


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
    paths = [*(PACKAGE / "methods").glob("*.py"), PACKAGE / "errors.py"]
    assert len(paths) > 10
    for path in paths:
        for top, *rest in imports(path):
            assert top != "QuantLib", path
            assert top != "ql_convexity" or rest[0] in ("methods", "errors"), path


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_before_it(layer):
    for path in (PACKAGE / layer).glob("*.py"):
        allowed = (
            ["methods"]
            if layer == "bridge" and path.stem in SHARED
            else LAYERS[: LAYERS.index(layer) + 1]
        )
        for top, *rest in imports(path):
            if top == "ql_convexity" and rest[0] in LAYERS:
                assert rest[0] in allowed or (rest[0] == "bridge" and rest[1] in SHARED), (
                    path,
                    rest,
                )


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
