"""Each layer imports only from those before it."""

import ast
import re
from pathlib import Path

import jaxgam

LAYERS = [
    "errors",
    "arguments",
    "runtime",
    "linalg",
    "families",
    "smoothers",
    "fitting",
    "inference",
]
LAYERS += ["bases", "formula", "estimation", "results", "storage", "batches"]
LAYERS += ["fit", "gam", "extensions", "core", "sklearn", "__init__"]
PACKAGE = Path(jaxgam.__file__).parent


def test_imports_go_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = LAYERS[: LAYERS.index(layer) + 1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            parts = (getattr(node, "module", None) or "").split(".")
            parts += [node.names[0].name] if parts == ["jaxgam"] else []
            if parts[0] == "jaxgam" and parts[1] not in allowed:
                upward.append((path.name, node.module))
    assert upward == []


def sources():
    return {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


def test_only_the_runtime_asks_about_the_platform():
    asks = r"default_backend|device_count|process_count|cpu_count|compiler_options|ThreadPool"
    assert {path.parts[0] for path, text in sources().items() if re.search(asks, text)} == {
        "runtime"
    }


def test_only_fit_reads_a_fits_private_fields():
    reads = r"(?<!self)\._(analysis|with_rows)\b"
    assert [path.name for path, text in sources().items() if re.search(reads, text)] == ["fit.py"]
    assert jaxgam.Fit.__mro__ == (jaxgam.Fit, object)
