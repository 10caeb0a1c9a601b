"""Bring the manual up to date with the code.

Usage: python docs/generate.py [PAGE ...]. It rewrites the table of refusals from the one that the code refuses by, and
draws the figures of the tutorial and the how-to pages, or of just those pages, by running their code.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from pqr_control._problem.refusals import as_markdown

DOCS = Path(__file__).resolve().parent


def rewrite_refusals() -> None:
    page = DOCS / "reference" / "combinations.md"
    text = page.read_text(encoding="utf-8")
    page.write_text(re.sub(r"\| refused \| with \|.*\n(\|.*\n)+", lambda _: as_markdown(), text), encoding="utf-8")


def draw_figures(page: Path) -> None:
    """The figures that a page's code opens are its images, in order."""
    text = page.read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    # python-control would draw on the last figure if that has the right axes, as it does not in a notebook.
    code = re.sub(r"^.*\.plot\(\)", r"new_figure()\n\g<0>", code, flags=re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(code, {"new_figure": plt.figure})
    figures = [figure for figure in map(plt.figure, plt.get_fignums()) if figure.axes]
    for figure, image in zip(figures, re.findall(r"^!\[.*\]\((.*)\)", text, re.MULTILINE), strict=True):
        figure.set_figheight(max(figure.get_figheight(), 1.2 * len(figure.axes)))
        figure.savefig(page.parent / image, dpi=80, bbox_inches="tight")
    plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    rewrite_refusals()
    for page in map(Path, sys.argv[1:] or [DOCS / "tutorial.md", *sorted(DOCS.glob("how-to/*.md"))]):
        draw_figures(page.resolve())
