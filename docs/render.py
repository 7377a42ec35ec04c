"""Run pages of the manual, and renew the output and the pictures that they show.

A page's `python` blocks run in order, in one namespace. A `text` block right after one holds what
it prints. The pictures that a page saves go to docs/images.
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

import jax
import matplotlib
from matplotlib import pyplot

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted({*DOCS.rglob("*.md")} - {*DOCS.glob("reference/*")})]
CELL = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?", re.M | re.S
)


def cells(page: Path) -> list[re.Match[str]]:
    return list(CELL.finditer(page.read_text(encoding="utf-8")))


def run(page: Path, folder: Path | str) -> list[str]:
    """What each block prints. The files that the page writes are left in `folder`."""
    matplotlib.use("Agg")
    names, printed, double = {"__name__": "page"}, [], jax.config.jax_enable_x64
    # A page runs in float32, as for a new user, unless it turns on 64-bit mode itself.
    jax.config.update("jax_enable_x64", False)
    try:
        for cell in cells(page):
            lines_above = "\n" * cell.string.count("\n", 0, cell.start("code"))  # for tracebacks
            with (
                contextlib.chdir(folder),
                contextlib.redirect_stdout(io.StringIO()) as output,
                matplotlib.rc_context({"savefig.bbox": "tight"}),
            ):
                exec(compile(lines_above + cell["code"], str(page), "exec"), names)
            printed.append(output.getvalue())
    finally:
        jax.config.update("jax_enable_x64", double)
        pyplot.close("all")
    return printed


def renew(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        printed = iter(run(page, folder))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "images")

    def with_output(cell: re.Match[str]) -> str:
        output = next(printed)
        return f"```python\n{cell['code']}```\n" + (output and f"\n```text\n{output}```\n")

    page.write_text(CELL.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="(default: all)")
    for page in parser.parse_args().pages:
        if cells(page):
            print(page)
            renew(page.resolve())
