"""The code in the README and the docs runs as written, and the reference is complete."""

import importlib.util
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import jorim
from jorim import operators

ROOT = Path(__file__).parents[2]

_spec = importlib.util.spec_from_file_location("render", ROOT / "docs" / "render.py")
render = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(render)

DECIMAL = re.compile(r"\d+\.(\d+)")


def is_illustrated(page):
    """Such a page works through a real image, at full size."""
    return any("savefig" in cell["code"] for cell in render.cells(page))


def case(page):
    solves_much = ("choices.md", "data.md", "file-format.md", "jax.md", "operators.md")
    solves_much += ("own-matrices.md", "pairs.md", "sensors.md", "transformations.md")
    solves_much += ("dead-sensors.md", "scanners.md", "targets.md")
    heavy = is_illustrated(page) or page.name in solves_much
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * heavy)


def assert_same_output(printed, shown):
    """Another processor may round the last decimal the other way."""
    assert DECIMAL.sub("#", printed) == DECIMAL.sub("#", shown)
    for ours, theirs in zip(DECIMAL.finditer(printed), DECIMAL.finditer(shown), strict=True):
        assert float(ours[0]) == pytest.approx(float(theirs[0]), abs=1.5 * 0.1 ** len(theirs[1]))


@pytest.mark.parametrize("page", [case(page) for page in render.PAGES if render.cells(page)])
def test_page_gives_what_it_shows(page, tmp_path):
    """After a change, `python docs/render.py PAGE` renews the output and the pictures."""
    for printed, cell in zip(render.run(page, tmp_path), render.cells(page), strict=True):
        assert_same_output(printed, cell["output"] or "")
    shown = {Path(target).name for target in links(page)}
    assert {picture.name for picture in tmp_path.glob("*.png")} <= shown


def links(page):
    return re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", render.PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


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


def test_the_site_has_the_docstring_of_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    listed = set(re.findall(r"^\.\. auto\w+:: (?:jorim\.)?(\w+)", pages, re.M))
    assert set(jorim.__all__) - listed <= set(operators.__all__)


def test_the_reference_links_every_name_to_its_signature():
    """A signature is written only in the source. The site turns these links into its entries."""
    linked = dict(re.findall(r"\[`(\w+)`\]\(\.\./(jorim/[\w/]+\.py)\)", REFERENCE))
    for name, value in PUBLIC.items():
        if callable(value):
            source = Path(inspect.getsourcefile(inspect.unwrap(value)))
            assert source.match(linked[name]), name
