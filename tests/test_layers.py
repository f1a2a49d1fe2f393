"""The layers of docs/architecture.md."""

import ast
import re
import subprocess
import sys
from collections import Counter, defaultdict
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from support import ROOT

PACKAGE = ROOT / "ql_convexity"
# Each may import only itself and those before it. The single modules are shared helpers.
LAYERS = [
    "errors",
    "slips",
    "methods",
    "dates",
    "unions",
    "inputs",
    "table",
    "progress",
    "wheel",
    "clock",
    "models",
    "market",
    "products",
    "adapters",
    "files",
    "pricers",
    "bridge",
    "curves",
    "risk",
    "calibration",
    "validation",
    "reports",
    "extend",
    "plots",
    "sample",
    "moved",
]
ENTRY_POINTS = {"__init__", "__main__", "cli"}


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


@cache
def imports(path):
    package, found = ".".join(path.relative_to(ROOT).parts[:-1]), []
    for node in nodes(path):
        if isinstance(node, ast.Import):
            found += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            found += [[*module.split("."), alias.name] for alias in node.names]
    return found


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


def test_no_files_import_each_other():
    """Imports for type checking count too, and so does a circle through other files."""
    paths = {p.relative_to(ROOT).with_suffix("").parts: p for p in PACKAGE.rglob("*.py")}

    def module_of(name):
        """An import names a module, or something in a module or in a package's own file."""
        candidates = name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__")
        return next(filter(paths.get, candidates))

    graph = {
        module: {module_of(tuple(name)) for name in imports(path) if name[0] == "ql_convexity"}
        for module, path in paths.items()
    }
    order = list(TopologicalSorter(graph).static_order())
    jobs, batch = (("ql_convexity", "pricers", name) for name in ("jobs", "batch"))
    assert order.index(jobs) < order.index(batch)


def test_the_manual_lists_the_packages_in_their_order():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    packages = [name for name in LAYERS if (PACKAGE / name).is_dir() and name != "sample"]
    assert re.findall(r"^\| `(\w+)/`", page, re.MULTILINE) == packages


def test_importing_patches_nothing_and_needs_no_extra():
    script = (
        "import sys, QuantLib as ql\n"
        "before = dict(vars(ql)), dict(vars(ql.FloatingRateCoupon))\n"
        "import ql_convexity\n"
        "assert before == (dict(vars(ql)), dict(vars(ql.FloatingRateCoupon)))\n"
        "assert not ql.IndexManager.instance().histories()\n"
        "assert not {'pandas', 'matplotlib', 'scipy.stats'} & set(sys.modules)\n"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0


def private_names(path):
    """The private members that a module defines, and those that it reads of other objects."""
    defined, read = set(), set()
    for node in nodes(path):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.AnnAssign | ast.Assign):
            defined.update(
                n.id
                for n in ast.walk(node)
                if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
            )
        elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            if isinstance(node.ctx, ast.Store):
                defined.add(node.attr)
            elif ast.unparse(node.value) not in ("self", "super()"):
                read.add(node.attr)
    return defined, read


def test_no_package_reads_a_private_member_of_another():
    defined, read = defaultdict(set), defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        own, used = private_names(path)
        defined[layer] |= own
        read[layer] |= used
    assert "_engine" in read["pricers"]
    for layer, names in read.items():
        # Every named tuple has these.
        assert names <= defined[layer] | {"_replace", "_fields", "_asdict", "_make"}, layer


def test_no_two_modules_share_a_class_name():
    classes = (node for path in PACKAGE.rglob("*.py") for node in nodes(path))
    names = Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


def test_no_array_takes_the_default_integer():
    """Its width depends on the platform, and a key of three dates overflows 32 bits."""
    default = re.compile(r"dtype=int\b|astype\(int\)")
    assert [path for path in PACKAGE.rglob("*.py") if default.search(path.read_text("utf-8"))] == []
