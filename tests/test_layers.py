import ast
from pathlib import Path

import pytest

import ot_rss

LAYERS = ["usecases", "diagnostics", "study", "estimation", "experiments", "strata", "_convert", "_checks"]
PACKAGE = Path(ot_rss.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    names = {name for path in [*PACKAGE.glob(f"{layer}/*.py"), *PACKAGE.glob(f"{layer}.py")] for name in imports(path)}
    assert names
    assert {name.split(".")[1] for name in names if name.startswith("ot_rss")} <= set(LAYERS[LAYERS.index(layer) :])
    if layer in ("strata", "_checks"):
        assert not any(name.startswith(("openturns", "ot_rss._convert")) for name in names)
