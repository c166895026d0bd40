"""Imports point one way between the folders, and make no circle between the files."""

import ast
from graphlib import TopologicalSorter

from models import ROOT

PACKAGE = ROOT / "pyomo_iop"
LAYERS = [
    *("algebra", "problem", "reductions", "data", "solvers", "forward", "objectives"),
    *(
        "formulations",
        "search",
        "branching",
        "fitting",
        "methods",
        "inference",
        "population",
        "results",
        "workflows",
    ),
    *("synthetic", "cli"),
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """The package's modules that one imports, also inside functions and for type checking."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                found.add(inner if inner in MODULES else node.module)
    return found & MODULES.keys()


def rank(module):
    """Helpers such as ``errors`` come before every folder, and the package's names after most."""
    if module == "pyomo_iop":
        return LAYERS.index("cli") - 0.5
    name = module.split(".")[1]
    if name == "__main__":
        return len(LAYERS)
    return LAYERS.index(name) if (PACKAGE / name).is_dir() else -1


def test_imports_point_one_way():
    wrong = [(one, other) for one in MODULES for other in imports(one) if rank(other) > rank(one)]
    assert wrong == []


def test_imports_make_no_circle():
    order = TopologicalSorter({module: imports(module) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)
