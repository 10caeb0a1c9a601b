"""Results that print as a table, in a terminal and in a notebook."""

from html import escape
from typing import Any

import numpy as np

from .._algebra.arrays import read_only


class Report:
    """A frozen dataclass with a title, a table and a note. Its arrays are read-only."""

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: read_only(x) if isinstance(x, np.ndarray) else x for name, x in state.items()})

    def _table(self) -> tuple[str, list[list[str]], str]:
        """The title, the rows with the header first, and the note."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows, note = self._table()
        widths = [max(map(len, cells)) for cells in zip(*rows)]
        lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in rows]
        return "\n".join(filter(None, [title, *lines, note]))

    def _repr_html_(self) -> str:
        title, rows, note = self._table()
        tags = ["th"] + ["td"] * (len(rows) - 1)
        body = "".join(
            "<tr>" + "".join(f"<{t}>{escape(cell)}</{t}>" for cell in row) + "</tr>" for t, row in zip(tags, rows)
        )
        return f"<table><caption>{escape(title)}</caption>{body}</table><p>{escape(note)}</p>"


def number(value: Any, form: str = ".7g") -> str:
    return "-" if np.isnan(value) else format(value, form)


def median(values: Any) -> float:
    """Of those that are finite."""
    finite = np.asarray(values)[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan
