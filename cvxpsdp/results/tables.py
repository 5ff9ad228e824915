"""Rows of text as a table, for a terminal or a notebook."""

import html
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


def text_table(rows: Rows) -> str:
    """The rows in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(caption: str, rows: Rows, notes: Sequence[str], header: Sequence[str] = ()) -> str:
    """The rows as HTML, with a paragraph for each note below them."""

    def element(tag: str, text: str) -> str:
        return f'<{tag} style="text-align: left">{html.escape(text)}</{tag}>'

    lines = [[element("th", cell) for cell in header]] if header else []
    lines += [[element("th", row[0]), *(element("td", cell) for cell in row[1:])] for row in rows]
    body = "".join(f"<tr>{''.join(line)}</tr>" for line in lines)
    below = "".join(element("p", note) for note in notes)
    return f"<div><table>{element('caption', caption)}{body}</table>{below}</div>"
