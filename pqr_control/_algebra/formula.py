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
    text = ""
    for number, term in enumerate(islice(terms, MAX_TERMS + 1)):
        if term is None or number == MAX_TERMS:
            return f"{text} + ..." if text else "..."
        coefficient, variables = term
        factors = [names[j] + (f"^{power}" if power > 1 else "") for j, power in Counter(variables).items()]
        size = f"{abs(coefficient):.5g}"
        signs = (" + ", " - ") if text else ("", "-")
        text += signs[int(coefficient < 0)] + " ".join(factors if size == "1" and factors else [size, *factors])
    return text or "0"


def equations(lines: Iterable[str], total: int) -> str:
    shown = list(islice(lines, MAX_LINES))
    return "\n".join(shown + [f"... and {total - len(shown)} more"] * (total > len(shown)))


def abridged(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= MAX_LINES else [*names[:3], "...", names[-1]])


def preformatted(text: str) -> str:
    """HTML for a notebook, in which the names of signals stay text."""
    return f'<pre style="white-space: pre-wrap">{escape(text)}</pre>'
