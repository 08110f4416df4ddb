"""The code in the docs and the docstrings runs, also from an installed wheel."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_coldq

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.parametrize("page", [p for p in PAGES if code(p)], ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_pages_code_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "docs"}
    exec(compile(code(page), page.name, "exec"), names)
    assert names["gate" if page.name == "streams.md" else "optimizer"].report()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], anchor


def test_docstring_examples():
    names, attempted = {"torch": torch} | vars(torch_coldq), 0
    for found in pkgutil.walk_packages(torch_coldq.__path__, "torch_coldq."):
        result = doctest.testmod(
            module := importlib.import_module(found.name), globs=names | vars(module)
        )
        assert not result.failed, found.name
        attempted += result.attempted
    assert attempted > 40


def test_the_readmes_code_runs_from_a_wheel(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torch_coldq", source / "torch_coldq")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True)
    shutil.unpack_archive(next(source.glob("dist/*.whl")), site, "zip")
    script = code(ROOT / "README.md") + "\nimport torch_coldq; print(torch_coldq.__file__)"
    result = subprocess.run(
        [sys.executable, "-c", script],
        cwd=site,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert str(site) in result.stdout, result.stderr
    assert (site / "torch_coldq" / "py.typed").exists()


def test_the_reference_names_everything_public():
    prose = re.sub(r"```.*?```", "", (ROOT / "docs/reference.md").read_text("utf-8"), flags=re.S)
    named = {word for span in re.findall(r"`[^`]+`", prose) for word in re.findall(r"\w+", span)}
    exported = [getattr(torch_coldq, name) for name in torch_coldq.__all__]
    modules = [torch_coldq, *filter(inspect.ismodule, exported)]
    assert {name for module in modules for name in module.__all__} - named == set()
