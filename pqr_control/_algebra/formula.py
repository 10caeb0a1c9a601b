"""Polynomials as text."""

from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from itertools import islice

MAX_TERMS = 12
MAX_LINES = 10

# A coefficient and its variables. None marks that more terms follow than were worked out.
Term = tuple[float, Sequence[int]] | None


def formula(terms: Iterable[Term], names: Sequence[str]) -> str:
    """A sum such as ``-x + 2 x^2 y``, cut short after `MAX_TERMS`."""
    text = ""
    for number, term in enumerate(islice(terms, MAX_TERMS + 1)):
        if term is None or number == MAX_TERMS:
            return f"{text} + ..." if text else "..."
        coefficient, variables = term
        if text:
            text += " - " if coefficient < 0 else " + "
        elif coefficient < 0:
            text = "-"
        text += _product(abs(coefficient), variables, names)
    return text or "0"


def _product(size: float, variables: Sequence[int], names: Sequence[str]) -> str:
    factors = []
    for variable, power in Counter(variables).items():
        factors.append(f"{names[variable]}^{power}" if power > 1 else names[variable])
    number = f"{size:.5g}"
    if number != "1" or not factors:
        factors.insert(0, number)
    return " ".join(factors)


def equations(lines: Iterable[str], total: int) -> str:
    """The first few of `total` lines, and how many are left out."""
    shown = list(islice(lines, MAX_LINES))
    if total > len(shown):
        shown.append(f"... and {total - len(shown)} more")
    return "\n".join(shown)


def abridged(names: Sequence[str]) -> str:
    """A list of names, without its middle if it is long."""
    if len(names) > MAX_LINES:
        names = [*names[:3], "...", names[-1]]
    return ", ".join(names)


def preformatted(text: str) -> str:
    """HTML for a notebook, in which the names of signals stay text."""
    return f'<pre style="white-space: pre-wrap">{escape(text)}</pre>'
