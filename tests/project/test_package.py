"""The rules that hold for the package as a whole."""

import ast
import graphlib
import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

import jax

import jorim

PACKAGE = Path(jorim.__file__).parent
LAYERS = [
    "_core",
    "_linalg",
    "operators",
    "_problem",
    "_model",
    "_covariance",
    "_risk",
    "_solvers",
    "_sequences",
]


def layer(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_each_layer_imports_only_from_those_before_it():
    for path in PACKAGE.rglob("*.py"):
        own = layer(path.relative_to(PACKAGE).parts[0])
        for parts in imports(path):
            assert parts[:2] != ["jax", "_src"], path
            assert parts[0] != "jorim" or layer(parts[1]) <= own, (path, parts)


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def test_no_files_import_each_other_in_a_circle():
    modules = {module_name(path): path for path in PACKAGE.rglob("*.py")}

    def source(parts):
        return name if (name := ".".join(parts)) in modules else ".".join(parts[:-1])

    graph = {name: set(map(source, imports(path))) for name, path in modules.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises, naming the circle
    assert order.index("jorim.operators._base") < order.index("jorim.operators._convert")


def calls(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return [node for node in nodes if isinstance(node, ast.Call)]


def test_only_the_operators_and_their_file_format_ask_for_a_kind():
    kinds, pending = set(), jorim.operators.Operator.__subclasses__()
    while pending:
        kinds.add((kind := pending.pop()).__name__)
        pending += kind.__subclasses__()
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] not in ("operators", "_storage"):
            for call in calls(path):
                name = ast.unparse(call.func)
                asked = (
                    re.findall(r"\w+", ast.unparse(call.args[1])) if name == "isinstance" else []
                )
                assert not kinds & {*asked} and not name.endswith("._diagonal"), (path, call.lineno)


def test_solvers_leave_the_parts_of_a_problem_to_the_model():
    paths = [*(PACKAGE / "_solvers").rglob("*.py")]
    assert paths
    for path in paths:
        source = path.read_text(encoding="utf-8")
        assert not re.findall(r"problem\.(?:A|prior|noise_cov|observed)\b|model\.mask", source), (
            path
        )


def test_every_loop_and_branch_is_fit_for_shard_map():
    for path in PACKAGE.rglob("*.py"):
        for call in calls(path) if path.name != "control.py" else ():
            bare = re.search(
                r"lax\.(while_loop|fori_loop|scan|cond|switch)$", ast.unparse(call.func)
            )
            assert not bare, f"{path}:{call.lineno} should use jorim._core.control"


def test_importing_changes_no_setting_and_loads_no_optional_package():
    code = """
import sys, jax
before = dict(jax.config.values)
import jorim
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "pylops", "lineax", "nibabel", "pandas"} & sys.modules.keys()
slow = {"optax", "tqdm", "scipy.linalg", "scipy.sparse", "scipy.fft", "scipy.optimize"}
assert not slow & sys.modules.keys()
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_every_matrix_product_asks_for_full_precision():
    """Accelerators would otherwise round float32 products to a few digits."""

    def loss(A):
        problem = jorim.Problem(A, 0.1, P=A.T)
        solution = jorim.solve(problem, 2)
        return solution.f + jorim.inverse(problem, solution)(A[0]).sum()

    program = jax.jit(jax.grad(loss)).lower(jax.numpy.eye(300)).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in program


def test_every_message_and_repr_is_ascii():
    """Windows encodes redirected output in a code page that has no arrows and no Greek letters."""
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and node not in docstrings:
                assert str(node.value).isascii(), f"{path}:{node.lineno}"


def test_the_version_is_that_of_the_installed_package():
    assert jorim.__version__ == importlib.metadata.version("jorim")
