"""How results and models show in a Jupyter notebook. Their classes inherit from `Displayed`."""

from collections.abc import Iterable
from html import escape

MAX_ROWS = 40
ALIGN_LEFT = 'style="text-align: left"'

# The rows of a table with two columns: a label, and its text.
Rows = Iterable[tuple[str, str]]


class Displayed:
    """A base class for objects that a notebook shows as a table, under the name of their class."""

    def summary_rows(self) -> Rows:
        """Return the rows of the table. Unless a subclass says otherwise, they are the lines of `str(self)`."""
        return [("", line) for line in str(self).split("\n")]

    def _repr_html_(self) -> str:
        """Return the table as HTML, cut to `MAX_ROWS` rows. Jupyter looks for a method of this name."""
        rows = list(self.summary_rows())
        if len(rows) > MAX_ROWS:
            kept = rows[: MAX_ROWS - 1]
            rows = [*kept, ("...", f"and {len(rows) - len(kept):,} more")]
        body = "".join(
            f"<tr><th {ALIGN_LEFT}>{escape(label)}</th><td {ALIGN_LEFT}>{escape(text)}</td></tr>"
            for label, text in rows
        )
        return f"<table><caption {ALIGN_LEFT}>{type(self).__name__}</caption>{body}</table>"
