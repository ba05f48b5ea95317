"""Each layer imports only from those before it."""

import ast
from pathlib import Path

import jaxgam

LAYERS = ["errors", "linalg", "families", "smoothers", "fitting"]
LAYERS += ["batching", "bases", "formula", "inference", "model"]
PACKAGE = Path(jaxgam.__file__).parent


def test_imports_go_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = LAYERS[: LAYERS.index(layer) + 1] if layer in LAYERS else None
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            parts = (getattr(node, "module", None) or "").split(".")
            if allowed and parts[0] == "jaxgam" and ([*parts, ""])[1] not in allowed:
                upward.append((path.name, node.module))
    assert upward == []
