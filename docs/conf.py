"""Settings for the site: `sphinx-build -W docs build/site`. The site needs no network."""

import inspect
import re
import sys
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert as to_mathml
from sphinx import addnodes
from sphinx.util.nodes import make_refnode

from jorim._core.memory import MAX_BYTES

sys.path.insert(0, str(Path(__file__).parent))
import reference_pages

project = "jorim"
author = "The jorim developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3  # links to headings are written as in plain Markdown

autosummary_generate = False  # `reference_pages` writes the pages
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False  # or each operator would repeat `forward` and `adjoint`
autodoc_typehints = "none"  # `public_signature` writes them
napoleon_numpy_docstring = False  # a second pass would split attributes at their colons again
napoleon_use_param = False
napoleon_use_rtype = False
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

copybutton_selector = "div:not(.highlight-text) > div.highlight pre"  # not what the code prints
copybutton_exclude = ".gp, .go"  # nor a docstring's prompts and output

html_theme = "sphinx_book_theme"
html_title = "jorim"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_theme_options = {
    "show_toc_level": 2,
    "use_download_button": False,
    "navbar_persistent": [],  # the sidebar has a search box already
}

NAMES = reference_pages.FULL_NAMES
TARGETS = set(NAMES.values()) | {
    f"{NAMES[owner]}.{member}"
    for owner, members in {
        "Problem": "from_pairs from_moments replace",
        "Moments": "empty",
        "Solution": "empty history status message converged gains",
        "Monitor": "fill check screen from_recordings",
        "Operator": "forward adjoint to_dense reshape matvec rmatvec",
        "Sparse": "to_scipy",
    }.items()
    for member in members.split()
}
"""The full names that code in a sentence is linked to."""
COMMON_WORDS = {"status", "message", "converged", "gains", "history", "adjoint", "empty", "reshape"}
"""These are linked only after the name of their class, since other things have them too."""
TYPES = {"ArrayLike", "OperatorLike", "ScalarLike", "ShapeLike", "DTypeLike", "PyTree"}

ALIASES = {
    "InnerSolver": "LSQR | CG | LBFGS | Cholesky",
    "Update": "Solution | SparseSolution",
    "Place": "str | PathLike | BinaryIO",
    "SparseOrMatrixFree": "OperatorLike",
    "Shape": "tuple[int, ...]",
}
BEFORE_UNIT = re.compile(r"(?<=\d) (?=%|(?:[mµ]?s|min|[kMG]i?B)\b)")
CODE_OR_MARKUP = re.compile(r"`+([^`]+)`+|([|*]|(?<=\w)_\b)")


def as_restructured_text(
    app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Docstrings are written for `help`: backticks mark code, and | and * are mathematics."""

    def convert(match: re.Match[str]) -> str:
        code, sign = match.groups()
        if sign:
            return "\\" + sign
        # A literal must stand apart from its neighbours, and an escaped space is not shown.
        before = match.string[: match.start()][-1:].strip("( \n")
        after = match.string[match.end() :][:1].strip(").,:; \n")
        return "\\ " * bool(before) + f"``{code}``" + "\\ " * bool(after)

    paragraphs = "\n".join(lines).split("\n\n")
    converted = [
        text if text.lstrip().startswith(">>>") else CODE_OR_MARKUP.sub(convert, text)
        for text in paragraphs
    ]
    lines[:] = "\n\n".join(converted).split("\n")
    # Napoleon takes whatever precedes the first colon of these for a type.
    if what in ("attribute", "property") and lines and lines[0]:
        lines[0] = ": " + lines[0]
    if "Returns:" in lines:
        first = lines.index("Returns:") + 1
        lines[first] = "    : " + lines[first].lstrip()
    if "See Also:" in lines:  # the last section, with a sentence for each name
        first = lines.index("See Also:") + 1
        lines[first:] = [re.sub(r"^ {4}(?=\S)", "    -   ", line) for line in lines[first:]]


class Verbatim(str):
    """Text that a signature shows without quotes."""

    __repr__ = str.__str__


def type_text(annotation: Any) -> str:
    """An annotation without module paths. `Any` gives nothing: the docstring says what it takes."""
    if annotation is inspect.Parameter.empty:
        return ""
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    text = re.sub(r"\b(?:\w+\.)+(?=\w)|'", "", text)
    return "" if text == "Any" else re.sub(r"\w+", lambda word: ALIASES.get(word[0], word[0]), text)


def public_signature(
    app: Any, what: str, name: str, obj: Any, options: Any, signature: str | None, returns: Any
) -> tuple[str, str] | None:
    """The signature with its types, and with defaults that a user could type."""
    if not signature or signature == "()":
        return None

    def shown(parameter: inspect.Parameter) -> inspect.Parameter:
        default = parameter.default
        if inspect.isfunction(default):
            default = Verbatim(default.__name__)
        elif parameter.name == "max_bytes":
            default = Verbatim(f"{MAX_BYTES // 2**30} * 2**30")
        annotation = Verbatim(type_text(parameter.annotation)) or parameter.empty
        return parameter.replace(default=default, annotation=annotation)

    found = inspect.signature(obj)
    parameters = [shown(p) for p in found.parameters.values() if p.name not in ("self", "cls")]
    result = "" if what == "class" else type_text(found.return_annotation)
    return str(inspect.Signature(parameters)), result


def target_of(code: str) -> str | None:
    """The one public name that `code` means, as in `solve`, `LSQR()` or `monitor.fill`."""
    name = code.removesuffix("()").replace("jorim.as_operator", "as_operator")
    if name in NAMES:
        return NAMES[name]
    owner, dot, member = name.rpartition(".")
    ends = f".{name}", f".{owner.capitalize()}{dot}{member}"
    found = [target for target in TARGETS if f".{target}".endswith(ends)]
    return found[0] if len(found) == 1 and name not in COMMON_WORDS else None


def link_to(target: str, code: str) -> nodes.Element:
    text = nodes.literal(text=code)
    return addnodes.pending_xref("", text, refdomain="py", reftype="obj", reftarget=target)


def link_to_entries(app: Any, doctree: nodes.document) -> None:
    """Send each link whose text is a public name to that name's page in the reference.

    A git host has no such pages, so the manual links to api.md, and api.md links to the source.
    """
    for kind in (addnodes.pending_xref, addnodes.download_reference):
        for link in list(doctree.findall(kind)):
            target = target_of(link.astext())
            if target and re.search(r"(^|/)api(\.md|$)|\.py$", link["reftarget"]):
                link.replace_self(link_to(target, link.astext()))


def link_names_in_prose(app: Any, doctree: nodes.document) -> None:
    """Link each public name in a sentence, unless it is the page's own subject or an argument."""
    no_links = nodes.reference, nodes.title, addnodes.pending_xref, addnodes.desc_signature
    arguments = {p.astext().split(":")[0] for p in doctree.findall(addnodes.desc_parameter)}
    for code in list(doctree.findall(nodes.literal)):
        target = target_of(code.astext()) if code.astext() not in arguments else None
        ancestor = code.parent
        while ancestor is not None and not isinstance(ancestor, no_links):
            ancestor = ancestor.parent
        if target and ancestor is None and app.env.docname != f"reference/{target}":
            code.replace_self(link_to(target, code.astext()))


def link_types(app: Any, env: Any, link: addnodes.pending_xref, text: nodes.Node) -> Any:
    """Link the types in a signature, which are written without their modules."""
    name, here = link["reftarget"], link.get("refdoc")
    if link.get("refdomain") == "py" and name in NAMES:
        return make_refnode(app.builder, here, f"reference/{NAMES[name]}", None, text)
    return make_refnode(app.builder, here, "api", "types", text) if name in TYPES else None


def keep_units_with_numbers(app: Any, doctree: nodes.document) -> None:
    """Put a no-break space between them, since narrow table cells would split them."""
    for text in list(doctree.findall(nodes.Text)):
        is_code = isinstance(text.parent, nodes.literal | nodes.FixedTextElement | nodes.math)
        if not is_code and BEFORE_UNIT.search(text):
            text.parent.replace(text, nodes.Text(BEFORE_UNIT.sub("\N{NO-BREAK SPACE}", text)))


def name_the_columns(app: Any, doctree: nodes.document) -> None:
    """Put its heading in each cell of a wide table, since on a phone site.css stacks the cells."""
    for table in doctree.findall(nodes.table):
        headings, *rows = table.findall(nodes.row)
        if len(headings) > 2:
            for row in rows:
                for heading, cell in zip(headings, row, strict=True):
                    if heading.astext() and cell.astext():
                        name = nodes.inline(text=heading.astext(), classes=["column-name"])
                        cell[0].insert(0, name)


def link_to_front_page(app: Any, name: str, source: list[str]) -> None:
    """On the site, the README is part of index.md."""
    source[0] = source[0].replace("../README.md#", "index.md#")


def write_mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, whereas MathJax would have to be downloaded."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = to_mathml(node.astext(), display=display)
    # Otherwise the opening bar of a norm grows to the height of the whole formula.
    translator.body.append(re.sub(r"<mo(?![^>]*stretchy)(?=[ >])", '<mo stretchy="false"', mathml))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    reference_pages.write(Path(app.srcdir) / "reference")
    app.connect("autodoc-process-docstring", as_restructured_text, priority=400)  # before Napoleon
    app.connect("autodoc-process-signature", public_signature)
    app.connect("doctree-read", link_to_entries, priority=400)  # before downloads are collected
    app.connect("doctree-read", link_names_in_prose)
    app.connect("missing-reference", link_types)
    app.connect("doctree-read", keep_units_with_numbers)
    app.connect("doctree-read", name_the_columns)
    app.connect("source-read", link_to_front_page)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
