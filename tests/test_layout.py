"""The direction of imports, and what modules may know of each other."""

import ast
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src" / "tsss"
# A layer imports only from those after it, and from itself.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"plot", "io", "_installation"},
    {"smoother"},
    {"_store"},
    {"_fit"},
    {"_posterior"},
    {"_select"},
    {"_model"},
    {"_data"},
    {"space", "spline"},
    {"_solve"},
    {"domain"},
    {"mesh", "coordinates"},
    {"_geometry"},
    {"_util"},
    {"_core"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
MODULES = {
    path.relative_to(SOURCE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(SOURCE.rglob("*.py"))
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def imports(module):
    """(the module of ours that is imported, the name taken from it, if any)."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            assert not any(alias.name.split(".")[0] == "tsss" for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for name in (alias.name for alias in node.names):
                if name == "_core" or {(*base, name), (*base, name, "__init__")} & set(MODULES):
                    yield (*base, name), None
                else:
                    yield base if base in MODULES else (*base, "__init__"), name
        elif isinstance(node, ast.ImportFrom):
            assert node.module.split(".")[0] != "tsss"


def test_imports_point_down():
    upwards = [
        (module, other)
        for module in MODULES
        for other, _ in imports(module)
        if DEPTH[other[0]] < DEPTH[module[0]]
    ]
    assert len(MODULES) > 50
    assert not upwards


def test_no_modules_import_each_other():
    left = {module: {other for other, _ in imports(module)} for module in MODULES}
    while leaves := [module for module, others in left.items() if not others & set(left)]:
        for module in leaves:
            del left[module]
    assert not left


def test_no_module_uses_the_private_names_of_another():
    faults = []
    for module, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        used = [(n, ast.unparse(n.value)) for n in nodes if isinstance(n, ast.Attribute)]
        own |= {n.attr for n, owner in used if owner == "self"}
        names = [n.attr for n, owner in used if owner != "sys" and n.attr not in own]
        names += [name for _, name in imports(module) if name]
        faults += [(module, name) for name in names if is_private(name)]
    assert not faults


def test_nothing_holds_the_lock_of_cached_property():
    """Up to Python 3.11 a forked child can inherit that lock while it is held."""
    for tree in MODULES.values():
        names = {getattr(node, "attr", getattr(node, "name", None)) for node in ast.walk(tree)}
        assert "cached_property" not in names
