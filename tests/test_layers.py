"""Imports point one way, and the pure layers touch nothing outside."""

import ast
import graphlib
from collections import Counter

import pytest

from support import ROOT

PACKAGE = ROOT / "agent" / "nashmesh"
FOR_ALL = {"errors", "lazy", "settings", "words"}
PURE = {
    "game",
    "devices",
    "records",
    "protocol",
    "solver",
    "first_order",
    "newton",
    "on_off",
    "methods",
}
SERVICES = {
    "atomic",
    "logs",
    "results",
    "config",
    "data",
    "mqtt",
    "storage",
    "simulation",
    "runtime",
}
MAY_IMPORT = {
    "settings": set(),
    "game": set(),
    "protocol": set(),
    "data": set(),
    "records": {"game"},
    "devices": {"game"},
    "solver": {"game", "records", "protocol"},
    "first_order": {"game", "records", "protocol", "solver"},
    "newton": {"game", "records", "protocol", "solver"},
    "on_off": {"game", "records", "protocol", "solver", "newton"},
    "methods": {"game", "records", "solver", "first_order", "newton", "on_off"},
    "config": {"game", "devices", "first_order", "data"},
    "mqtt": {"protocol"},
    "storage": PURE | {"atomic", "results"},
    "simulation": PURE | {"results", "storage"},
    "runtime": PURE | SERVICES,
    "live": PURE | SERVICES,
    "integrations": PURE | SERVICES | {"live", "endpoint", "pages", "web"},
    "simulation.site": PURE | SERVICES | {"live"},
    "launch": PURE | SERVICES | {"live"},
}
LIVE_DRIVERS = {
    "nashmesh.live.io.service",
    "nashmesh.live.io.announcing",
    "nashmesh.live.io.announced_values",
    "nashmesh.live.io.folder",
    "nashmesh.live.io.saving",
}
"""The only modules of live operation that have sockets, a clock or a disk."""


def module_of(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {module_of(path): path for path in PACKAGE.rglob("*.py")}


def imports(module):
    """Those inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def layer_of(module):
    """The simulated site runs live nodes, and so lies above them, unlike the rest of its package."""
    inner = module.partition(".")[2]
    return "simulation.site" if inner.startswith("simulation.site") else inner.partition(".")[0]


def imports_of(layers):
    inside = [name for name in MODULES if layer_of(name) in layers]
    return {name for module in inside for name in imports(module)}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    ours = {layer_of(name) for name in imports_of({layer}) if name.startswith("nashmesh.")}
    assert ours - FOR_ALL - {layer} <= MAY_IMPORT[layer]


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set(imports(name)) & MODULES.keys() - {"nashmesh"} for name in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_pure_layers_have_no_sockets_clock_or_disk():
    planning = {name for name in MODULES if name.startswith("nashmesh.live.")} - LIVE_DRIVERS
    imported = imports_of(PURE) | {name for module in planning for name in imports(module)}
    used = {name.split(".")[0] for name in imported}
    assert "numpy" in used
    assert not used & {"asyncio", "socket", "time", "os", "pathlib", "pickle", "threading"}


def test_the_link_knows_only_bytes():
    assert "numpy" not in imports_of({"protocol"})


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for path in MODULES.values()
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
