"""Every public function and class documents its arguments, and has an example that is right."""

import ast
import builtins
import contextlib
import doctest
import functools
import importlib
import inspect
import io
import pkgutil
import re

import jax
import numpy as np
import pytest
from matplotlib import pyplot as plt
from printed import assert_same_output

import jorim

PUBLIC = {name: getattr(jorim, name) for name in jorim.__all__}
PUBLIC |= {n: getattr(m, n) for m in PUBLIC.values() for n in getattr(m, "__all__", ())}
DOCUMENTED = {name: value for name, value in PUBLIC.items() if callable(value)}
DOCUMENTED["from_pairs"] = jorim.Problem.from_pairs
DOCUMENTED["from_moments"] = jorim.Problem.from_moments
DOCUMENTED["from_recordings"] = jorim.sensors.Monitor.from_recordings
NOT_CALLED_BY_USERS = {
    "Check",
    "Screening",
    "Selection",
    "Solution",
    "SparseSolution",
    "Status",
    "ConvergenceWarning",
}
# A doctest would see all the names of its module. A user has only these.
NAMES = PUBLIC | {"np": np, "jax": jax, "jnp": jax.numpy, "jorim": jorim}
EXAMPLES = [
    test
    for module in pkgutil.walk_packages(jorim.__path__, "jorim.")
    for test in doctest.DocTestFinder().find(importlib.import_module(module.name), globs=NAMES)
    if test.examples
]


def names_in(code):
    """The names that `code` reads, those that it binds, and the attributes that it takes."""
    read, bound, attributes = set(), set(), set()
    for node in ast.walk(ast.parse(code)):
        match node:
            case ast.Name(id=name, ctx=ast.Load()):
                read.add(name)
            case ast.Name(id=name) | ast.arg(arg=name) | ast.ClassDef(name=name):
                bound.add(name)
            case ast.FunctionDef(name=name):
                bound.add(name)
            case ast.alias(name=name, asname=alias):
                bound.add(alias or name.split(".")[0])
            case ast.Attribute(attr=name):
                attributes.add(name)
    return read, bound, attributes


@pytest.mark.parametrize("name", DOCUMENTED)
def test_has_an_example_that_a_user_can_copy(name):
    examples = doctest.DocTestParser().get_examples(DOCUMENTED[name].__doc__ or "")
    read, bound, attributes = names_in("".join(example.source for example in examples))
    assert name in read | attributes
    assert read - bound <= {*NAMES, *dir(builtins)}
    assert not any(attribute.startswith("_") for attribute in attributes)


@pytest.mark.parametrize("name", sorted(DOCUMENTED.keys() - NOT_CALLED_BY_USERS))
def test_says_what_it_takes_and_returns(name):
    value = DOCUMENTED[name]
    sections = dict(re.findall(r"^(\w+):\n((?: {4}.*\n?)+)", inspect.getdoc(value), re.M))
    described = re.findall(r"^ {4}(\w+):", sections["Args"], re.M)
    assert described == list(inspect.signature(value).parameters)
    assert inspect.isclass(value) or "Returns" in sections or name == "save"


@pytest.mark.parametrize("name", DOCUMENTED)
def test_names_related_functions_that_exist(name):
    related = inspect.getdoc(DOCUMENTED[name]).partition("\nSee Also:\n")[2]
    names = re.findall(r"^ {4}`([\w.]+)`", related, re.M)
    assert names
    for first, *rest in (name.split(".") for name in names):
        assert callable(functools.reduce(getattr, rest, PUBLIC[first]))


@pytest.mark.parametrize("name", DOCUMENTED)
def test_help_shows_a_signature_that_can_be_read(name):
    """Without `from __future__ import annotations`, it spells out NumPy's private types."""
    value = DOCUMENTED[name]
    members = inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else []
    shown = [value, *(member for key, member in members if key[0] != "_" or key == "__call__")]
    for function in shown:
        if name not in ("Status", "ConvergenceWarning"):  # Python gives them their signatures
            signature = str(inspect.signature(function))
            assert len(signature) < 500 and not re.search(r"\._|Union\[", signature), function


@pytest.mark.slow
@pytest.mark.parametrize("docstring", EXAMPLES, ids=lambda test: test.name.rpartition(".")[2])
def test_prints_what_it_shows(docstring):
    """The examples run in float32, as they do for a new user."""
    names = dict(NAMES, __name__="example")
    with jax.enable_x64(False):
        for example in docstring.examples:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(example.source, docstring.name, "single"), names)
            assert_same_output(output.getvalue(), example.want)
    plt.close("all")
