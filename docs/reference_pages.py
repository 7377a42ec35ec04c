"""The pages of the site's reference: one for each public module, and one for each public name.

The names come from `__all__`. Their order, their headings and their guides come from the tables of
api.md, so a new name needs a row there and no file. conf.py writes the pages to docs/reference.
"""

import inspect
import pkgutil
import re
from pathlib import Path
from typing import NamedTuple

import jorim

DOCS = Path(__file__).resolve().parent
MODULES = [jorim, *(m for name in jorim.__all__ if inspect.ismodule(m := getattr(jorim, name)))]
FULL_NAMES = {
    name: f"{module.__name__}.{name}"
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
}
"""A name that two modules export belongs to the later one."""

SYMBOLS = "The [glossary](../glossary.md) defines the symbols."
EXAMPLES = "The example assumes `import jorim, jax, jax.numpy as jnp, numpy as np`."


class Entry(NamedTuple):
    """A name that has a page of its own: a function, a class, or a method that makes an object."""

    full_name: str
    module: str
    heading: str
    guides: str
    """Links in Markdown, relative to api.md."""


def entries() -> dict[str, Entry]:
    """What the first column of api.md's tables links to, by name, in order."""
    found, heading = {}, ""
    for line in (DOCS / "api.md").read_text(encoding="utf-8").splitlines():
        if line.startswith("#"):
            heading = line.removeprefix("### ") if line.startswith("### ") else ""
        elif line.startswith("| [`"):
            names, _, guides = line.strip("| ").split(" | ")
            for name in re.findall(r"\[`([\w.]+)`\]", names):
                owner = name.split(".")[0]
                module = FULL_NAMES[owner].removesuffix(f".{owner}")
                found[name] = Entry(f"{module}.{name}", module, heading, guides)
    return found


def in_rst(*lines: str) -> str:
    return "\n".join(["```{eval-rst}", *lines, "```"])


def directive(name: str, entry: Entry, methods: list[str]) -> list[str]:
    """The lines that show a docstring. `methods` are those that have pages of their own."""
    value = pkgutil.resolve_name(entry.full_name)
    if not inspect.isclass(value):
        return [f".. auto{'method' if '.' in name else 'function'}:: {name}"]
    if issubclass(value, Warning):
        return [f".. autoexception:: {name}"]
    return [
        f".. autoclass:: {name}{'' if 'Args:' in value.__doc__ else '()'}",
        "   :members:",
        "   :special-members: __call__",
        "   :inherited-members: Operator, Pytree, tuple, int",
        *[f"   :exclude-members: {', '.join(m.split('.')[1] for m in methods)}"] * bool(methods),
    ]


def table(names: list[str]) -> list[str]:
    """Each name with the first sentence of its docstring."""
    return [".. autosummary::", "   :nosignatures:", "", *(f"   {name}" for name in names)]


def page_of_name(name: str, entry: Entry, methods: list[str]) -> str:
    current = f".. currentmodule:: {entry.module}"
    parts = [
        f"# {entry.full_name}",
        f"**Guide:** {entry.guides.replace('](', '](../')}.",
        in_rst(current, *directive(name, entry, methods)),
        *["## Other ways to make one", in_rst(current, *table(methods))] * bool(methods),
        f"{SYMBOLS} {EXAMPLES}",
    ]
    return "\n\n".join(parts) + "\n"


def page_of_module(module: str, own: dict[str, Entry]) -> str:
    parts = [f"# {module}", in_rst(f".. automodule:: {module}")]
    for heading in dict.fromkeys(entry.heading for entry in own.values()):
        names = [name for name, entry in own.items() if entry.heading == heading]
        parts += [f"## {heading}"] * bool(heading) + [in_rst(*table(names))]
    contents = (f"{name} <{entry.full_name}>" for name, entry in own.items())
    parts.append("\n".join(["```{toctree}", ":hidden:", "", *contents, "```"]))
    return "\n\n".join(parts) + "\n"


def pages() -> dict[str, str]:
    """The Markdown of each page, by the name of its file."""
    listed, found = entries(), {}
    for name, entry in listed.items():
        methods = [other for other in listed if other.startswith(f"{name}.")]
        found[f"{entry.full_name}.md"] = page_of_name(name, entry, methods)
    for module in (module.__name__ for module in MODULES):
        own = {name: entry for name, entry in listed.items() if entry.module == module}
        found[f"{module.rpartition('.')[2]}.md"] = page_of_module(module, own)
    return found


def write(folder: Path) -> None:
    """Bring `folder` up to date. A page that has not changed keeps its date, and is not rebuilt."""
    wanted = pages()
    folder.mkdir(exist_ok=True)
    for path in folder.glob("*.md"):
        if wanted.get(path.name) != path.read_text(encoding="utf-8"):
            path.unlink()
    for name, text in wanted.items():
        if not (folder / name).exists():
            (folder / name).write_text(text, encoding="utf-8")
