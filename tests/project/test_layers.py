"""Imports point down the table in CONTRIBUTING.md."""

import ast
import graphlib
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import torch_coldq

SOURCE = Path(torch_coldq.__file__).parent
LAYERS = [
    "integrations",
    "finishing",
    "_finishing",
    "optimizer expert baselines",
    "best evaluation gate _gate",
    "_step",
    "_checkpoint",
    "_exact _sampled",
    "functional solvers",
    "_torch",
]


def imports():
    """Each module's name, and the library's modules that it imports."""
    files = {
        ".".join(f.relative_to(SOURCE.parent).with_suffix("").parts): f
        for f in SOURCE.rglob("*.py")
    }
    found = {}
    for name, file in files.items():
        found[name] = set()
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                for alias in node.names:
                    options = f"{base}.{alias.name}", base, f"{base}.__init__"
                    found[name].add(next(option for option in options if option in files))
    del found["torch_coldq.__init__"]
    return found


def test_imports_point_down_and_have_no_cycle():
    def depth(part):
        return next((n for n, layer in enumerate(LAYERS) if part in layer.split()), len(LAYERS))

    assert len(list(graphlib.TopologicalSorter(graph := imports()).static_order())) == len(graph)
    for name, targets in graph.items():
        for own, other in ((name.split(".")[1], target.split(".")[1]) for target in targets):
            assert depth(own) <= depth(other) and {own, other} != {"_exact", "_sampled"}, (
                name,
                other,
            )


def test_no_trainers_library_is_imported_unasked():
    script = (
        "import sys; from torch_coldq.integrations import huggingface, lora; print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"transformers", "lightning", "peft", "trl", "pandas"} & set(loaded.stdout.split())
