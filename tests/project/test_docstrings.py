"""Every public function and class documents its arguments, and has an example that is right."""

import ast
import builtins
import doctest
import importlib
import inspect
import pkgutil
import re

import jax
import numpy as np
import pytest
from matplotlib import pyplot as plt

import jorim

PUBLIC = {name: getattr(jorim, name) for name in jorim.__all__}
PUBLIC |= {n: getattr(m, n) for m in PUBLIC.values() for n in getattr(m, "__all__", ())}
DOCUMENTED = {name: value for name, value in PUBLIC.items() if callable(value)}
DOCUMENTED["from_pairs"] = jorim.Problem.from_pairs
DOCUMENTED["from_moments"] = jorim.Problem.from_moments
NOT_CALLED_BY_USERS = {"Check", "Selection", "Solution", "Status", "ConvergenceWarning"}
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


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name.rpartition(".")[2])
def test_prints_what_it_shows(example):
    result = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert result.attempted and not result.failed
