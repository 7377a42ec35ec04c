"""The code in the README, the docs and the docstrings runs as written."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jorim

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(jorim.__path__, "jorim.")]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name
)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(snippets(page))
    # A page runs in float32, as for a new user, unless it turns on 64-bit mode itself.
    jax.config.update("jax_enable_x64", False)
    try:
        exec(compile(code, str(page), "exec"), {"__name__": "page"})
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def has_examples(name):
    return ">>>" in Path(importlib.import_module(name).__file__).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [name for name in MODULES if has_examples(name)])
def test_docstrings(name):
    names = {"np": np, "jax": jax, "jnp": jax.numpy, "jorim": jorim, "Problem": jorim.Problem}
    result = doctest.testmod(importlib.import_module(name), extraglobs=names)
    assert result.attempted and not result.failed


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = [jorim, *(m for m in map(vars(jorim).get, jorim.__all__) if hasattr(m, "__all__"))]
    names = [name for module in modules for name in module.__all__]
    assert [name for name in names if not re.search(rf"`(jorim\.)?{name}\b", reference)] == []
