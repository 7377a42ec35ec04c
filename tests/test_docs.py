"""The code in the README, the docs and the docstrings runs as written."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse

import jorim
from jorim import operators
from jorim._core.arrays import MAX_BYTES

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


REFERENCE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
PUBLIC = {name: getattr(jorim, name) for name in jorim.__all__}
PUBLIC |= {n: getattr(m, n) for m in PUBLIC.values() for n in getattr(m, "__all__", ())}


def test_the_reference_lists_every_public_name_and_attribute():
    problem = jorim.Problem(np.eye(1), 1.0)
    objects = [problem, problem.prior, jorim.Solution.empty(problem, 1), problem.A]
    objects += [jorim.LSQR(), jorim.CG(), jorim.LBFGS(), jorim.Cholesky()]
    objects += [operators.Diagonal([1]), operators.Identity(1), operators.LowRank([1], [1])]
    objects += [operators.Convolution([1], 1), operators.Sparse(scipy.sparse.eye_array(1))]
    attributes = {name for value in objects for name in dir(value) if name[0] != "_"}
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`]+`", REFERENCE))))
    assert {*PUBLIC, *jorim.Status.__members__, *attributes} - words == set()


def test_the_reference_gives_every_signature_as_it_is():
    def arguments(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.kind, p.default) for p in parameters]

    known = PUBLIC | {
        name: getattr(operators.Identity(1), name)
        for name in ("reshape", "to_dense", "matvec", "rmatvec", "forward", "adjoint")
    }
    cells = " ".join(re.findall(r"^\| (.*?) \|", REFERENCE, re.M))
    listed = {name: text for name, text in re.findall(r"`(\w+)\((.*?)\)`", cells) if name != "op"}
    for name, text in listed.items():
        documented = eval(f"lambda {text.replace('…', str(MAX_BYTES))}: None", dict(PUBLIC))
        assert arguments(documented) == arguments(known[name]), name
    unlisted = {name for name, value in PUBLIC.items() if callable(value)} - listed.keys()
    assert unlisted == {"Solution", "Status", "ConvergenceWarning"}
