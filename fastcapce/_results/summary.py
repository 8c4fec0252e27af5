"""Titled tables, as plain text and as HTML."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

_WIDTH = 88  # Characters: a little less than a narrow terminal's.
_LEAST_WIDTH = 40  # Of prose, however long the label beside it.
_GAP = "  "
_LEAST_SHOWN_P = 0.001


class Table(NamedTuple):
    """Numbers under a `header`; or without one, labels beside prose."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @classmethod
    def of_facts(cls, title: str, facts: Mapping[str, str | None]) -> "Table":
        """List the facts that are known."""
        return cls(title, (), [(label, text) for label, text in facts.items() if text])

    def text(self) -> str:
        """Return it in aligned columns."""
        lines = [self.header, *self.rows] if self.header else self.rows
        first, *widths = (max(map(len, cells)) for cells in zip(*lines, strict=True))
        indent, body = " " * first + 2 * _GAP, []
        for label, *cells in lines:
            if self.header:
                rest = _GAP.join(map(str.rjust, cells, widths))
            else:
                room = max(_WIDTH - len(indent), _LEAST_WIDTH)
                rest = f"\n{indent}".join(_wrapped(" ".join(cells), room))
            body.append(f"{_GAP}{label.ljust(first)}{_GAP}{rest}".rstrip())
        return "\n".join([self.title, *body])

    def html(self) -> str:
        """Return it as an element."""
        style = "" if self.header else ' style="text-align: left"'

        def row(cells: Sequence[str], tag: str) -> str:
            inner = "".join(f"<{tag}{style}>{html.escape(cell)}</{tag}>" for cell in cells)
            return f"<tr>{inner}</tr>"

        head = f"<thead>{row(self.header, 'th')}</thead>" if self.header else ""
        body = "".join(row(cells, "td") for cells in self.rows)
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return f"<table>{caption}{head}<tbody>{body}</tbody></table>"


class Summary(str):
    """A fit's summary: a string that prints as it reads, and that a notebook shows as HTML."""

    _html: str

    @classmethod
    def _of(cls, blocks: Sequence[Table | str]) -> Self:
        texts = ("\n".join(_wrapped(b, _WIDTH)) if isinstance(b, str) else b.text() for b in blocks)
        summary = cls("\n\n".join(texts))
        summary._html = "\n".join(
            f"<p>{html.escape(b)}</p>" if isinstance(b, str) else b.html() for b in blocks
        )
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self._html


def number(value: object) -> str:
    """Spell a cell."""
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def ends(alpha: float) -> list[str]:
    """Return the headings of an interval's bounds."""
    return [f"{100 * tail:.6g}%" for tail in (alpha / 2, 1 - alpha / 2)]


def p_text(p_value: float) -> str:
    """Spell a p-value."""
    return f"p < {_LEAST_SHOWN_P}" if p_value < _LEAST_SHOWN_P else f"p = {p_value:.3f}"


def _wrapped(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)
