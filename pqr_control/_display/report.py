"""Results that print as tables, in a terminal and in a notebook."""

from html import escape
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import read_only


class Table(NamedTuple):
    title: str
    rows: list[list[str]]  # with the header first
    note: str = ""

    def text(self) -> str:
        widths = [max(map(len, cells)) for cells in zip(*self.rows)]
        lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in self.rows]
        return "\n".join(filter(None, [self.title, *lines, self.note]))

    def html(self) -> str:
        header, *body = self.rows
        rows = [_html_row("th", header), *(_html_row("td", row) for row in body)]
        return f"<table><caption>{escape(self.title)}</caption>{''.join(rows)}</table><p>{escape(self.note)}</p>"


class Tabulated:
    """Something whose printout is tables, and then the name of the plant that they are about."""

    _plant: str

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables()) + f"\nPlant: {self._plant}."

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables()) + f"<p>Plant: {escape(self._plant)}.</p>"


class Report(Tabulated):
    """A frozen dataclass that prints as tables. Its arrays are read-only."""

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = read_only(value) if isinstance(value, np.ndarray) else value


def number(value: Any, form: str = ".7g") -> str:
    return "-" if np.isnan(value) else format(value, form)


def median(values: Any) -> float:
    """Of those that are finite."""
    finite = np.asarray(values)[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
