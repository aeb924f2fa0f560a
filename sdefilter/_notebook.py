"""Results as HTML tables, which a notebook shows through `_repr_html_`."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from sdefilter._numerics.arrays import Array

# Jupyter would otherwise typeset whatever lies between two dollar signs in a user's names.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], notes: Sequence[str] = ()
) -> str:
    """A table between a title and notes. Each row starts with its name. All text is escaped."""
    head = "".join(f"<th>{_text(name)}</th>" for name in header)
    body = "".join(
        f"<tr><th>{_text(name)}</th>{''.join(f'<td>{_text(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in rows
    )
    return (
        f'<div class="{_NO_MATHEMATICS}"><p>{_text(title)}</p>'
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        f"{''.join(f'<p>{_text(note)}</p>' for note in notes)}</div>"
    )


def summary(title: str, quantities: Iterable[tuple[str, Array]]) -> str:
    """A row for each named array, with its range and median over all samples and runs."""
    rows = []
    for name, values in quantities:
        known = values[~np.isnan(values)]
        with np.errstate(invalid="ignore"):  # the median of −∞ and ∞
            spread = (known.min(), np.median(known), known.max()) if known.size else (np.nan,) * 3
        rows.append((name, *spread, values.size - known.size))
    return table(title, ("", "min", "median", "max", "missing"), rows)


def components(names: Sequence[str] | None = None, /, **arrays: Array) -> list[tuple[str, Array]]:
    """Split arrays along their last axis, as "mean[0]" or, with `names`, as "mean[x]"."""
    return [
        (f"{key}[{names[i] if names else i}]", values[..., i])
        for key, values in arrays.items()
        for i in range(values.shape[-1])
    ]


def _text(cell: object) -> str:
    return escape(f"{cell:.4g}" if isinstance(cell, float | np.floating) else str(cell))
