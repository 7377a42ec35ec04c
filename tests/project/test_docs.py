"""The code in the README and the docs runs as written, and the reference is complete."""

import importlib.util
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from printed import assert_same_output

import jorim
from jorim import operators

ROOT = Path(__file__).parents[2]


def script(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / "docs" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


render, reference_pages = script("render"), script("reference_pages")


def is_illustrated(page):
    """Such a page works through a real image, at full size."""
    return any("savefig" in cell["code"] for cell in render.cells(page))


def case(page):
    solves_much = ("choices.md", "data.md", "file-format.md", "jax.md", "operators.md")
    solves_much += ("own-matrices.md", "pairs.md", "sensors.md", "transformations.md")
    solves_much += ("choosing-sensors.md", "dead-sensors.md", "scanners.md", "targets.md")
    heavy = is_illustrated(page) or page.name in solves_much
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * heavy)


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


PAGES = reference_pages.pages()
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


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_every_public_name_has_a_page_that_links_to_its_guide(name):
    (page,) = (text for file, text in PAGES.items() if file.endswith(f".{name}.md"))
    assert re.search(rf"^\.\. auto\w+:: {name}(\(\))?$", page, re.M)
    guides = re.findall(r"\]\(([^)#]+)", re.search(r"^\*\*Guide:.*", page, re.M)[0])
    assert guides and all((ROOT / "docs" / guide.removeprefix("../")).exists() for guide in guides)


def test_the_gallery_has_every_example():
    scripts = {path.name for path in ROOT.glob("examples/[!_]*.py")}
    assert scripts <= {Path(link).name for link in links(ROOT / "docs" / "examples.md")}


def test_the_reference_links_every_name_to_its_signature():
    """A signature is written only in the source. The site turns these links into its entries."""
    linked = dict(re.findall(r"\[`(\w+)`\]\(\.\./(jorim/[\w/]+\.py)\)", REFERENCE))
    for name, value in PUBLIC.items():
        if callable(value):
            source = Path(inspect.getsourcefile(inspect.unwrap(value)))
            assert source.match(linked[name]), name
