import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import ot_rss

LAYERS = [
    "command", "toml_study", "report", "usecases", "diagnostics", "study", "result", "storage", "compat", "guided",
    "execution", "decks", "stopping", "state", "surrogates", "estimation", "experiments", "adapters", "strata",
    "_pickling", "_support",
]  # fmt: skip
PACKAGE = Path(ot_rss.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if not path.name.startswith("__")
}


def imports(path):
    """Every name that a file imports, also inside a function or only for its types."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTED = {module: set(imports(path)) & MODULES.keys() for module, path in MODULES.items()}


def layer_of(module):
    return module.split(".")[1]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    own = [module for module in MODULES if layer_of(module) == layer]
    assert own
    used = {layer_of(other) for module in own for other in IMPORTED[module]}
    assert used <= set(LAYERS[LAYERS.index(layer) :])


def test_no_imports_form_a_circle():
    order = list(graphlib.TopologicalSorter(IMPORTED).static_order())  # it raises, and names any circle
    assert sorted(order) == sorted(MODULES)


def test_the_unit_cube_needs_no_openturns():
    own = {module for module in MODULES if layer_of(module) == "strata"}
    for module in own.union(*(IMPORTED[each] for each in own)):
        assert not any(name.startswith("openturns") for name in imports(MODULES[module])), module


def test_every_file_has_a_layer_and_a_name_of_its_own():
    assert {layer_of(module) for module in MODULES} == set(LAYERS)
    assert [name for name, count in Counter(path.stem for path in MODULES.values()).items() if count > 1] == []
