"""Imports point down the table in CONTRIBUTING.md."""

import ast
import graphlib
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import torch_coldq

SOURCE = Path(torch_coldq.__file__).parent
LAYERS = [
    "integrations",
    "finishing",
    "optimizer expert baselines",
    "best gate",
    "optimizer._step",
    "optimizer._checkpoint",
    "optimizer._solving optimizer._pricing",
    "optimizer._result evaluation functional solvers",
    "anchor",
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
                    whole = f"{base}.{alias.name}"
                    options = whole, f"{whole}.__init__", base, f"{base}.__init__"
                    found[name].add(next(option for option in options if option in files))
    del found["torch_coldq.__init__"]
    return found


def depth(module):
    """The number of the innermost layer that holds the module. Any other module lies below all."""
    for number, layer in reversed(list(enumerate(LAYERS))):
        if any(f"{module}.".startswith(f"torch_coldq.{part}.") for part in layer.split()):
            return number
    return len(LAYERS)


def test_imports_point_down_and_have_no_cycle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
    for name, targets in graph.items():
        for target in targets:
            assert depth(name) <= depth(target), (name, target)
            assert not {"_solving", "_pricing"} <= {*name.split("."), *target.split(".")}


def test_the_private_names_of_other_libraries_are_kept_in_one_place():
    """Only `_torch` and the integrations may use one. A subclass may use those that it inherits."""
    nodes = {f: list(ast.walk(ast.parse(f.read_text("utf-8")))) for f in SOURCE.rglob("*.py")}
    own = {"_replace", "_asdict", "_fields", "_field_defaults"}  # These are NamedTuple's.
    for node in (node for some in nodes.values() for node in some):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            own.add(getattr(node, "attr", getattr(node, "id", None)))
    for file, some in nodes.items():
        for node in () if {"_torch", "integrations"} & set(file.parts) else some:
            if isinstance(node, ast.ImportFrom) and not node.level:
                assert "._" not in node.module, file
            if isinstance(node, ast.Attribute) and re.match("_[a-zA-Z]", node.attr):
                assert node.attr in own or ast.unparse(node.value) == "self", (file, node.attr)


def test_no_trainers_library_is_imported_unasked():
    script = (
        "import sys; from torch_coldq.integrations import huggingface, lora; print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"transformers", "lightning", "peft", "trl", "pandas"} & set(loaded.stdout.split())
