"""A result in words: its printed form and its warnings.

All of it is ASCII, so that it prints on any console.
"""

import textwrap
from typing import NamedTuple

from cvxpsdp.results.tables import html_table, text_table
from cvxpsdp.results.warnings import ConvergenceWarning, warn_caller

#: A sentence, and the warning that it is raised as; None if it is only printed.
Note = tuple[str, type[Warning] | None]


class Summary(NamedTuple):
    """A headline, rows of a name and a value, and notes."""

    headline: str
    rows: list[tuple[str, str]]
    notes: list[Note]

    def as_text(self) -> str:
        """A few plain lines."""
        table = [textwrap.indent(text_table(self.rows), "  ")] if self.rows else []
        notes = [textwrap.fill(note, 96) for note, _ in self.notes]
        return "\n".join([self.headline, *table, *notes])

    def as_html(self) -> str:
        """The same as a table."""
        return html_table(self.headline, self.rows, [note for note, _ in self.notes])


def warn(notes: list[Note], *, expected: bool = False) -> None:
    """Warn of all that the user must know; if the caveats are `expected`, of the status alone."""
    for note, category in notes:
        if category is ConvergenceWarning or (category is not None and not expected):
            warn_caller(note, category)
