"""A calibration as text and as HTML."""

from html import escape

from .record import Record

_COLUMNS = ("cluster", "assignment fidelity", "coherent part", "shot overhead", "largest link")


def as_text(record: Record) -> str:
    """A heading, a table of the clusters, and the warnings."""
    rows = [_COLUMNS, *_rows(record)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    notes = [f"Warning: {printable(note)}" for note in record.warnings]
    return "\n".join([_heading(record), *table, *notes])


def as_html(record: Record) -> str:
    """The same as `as_text`, for notebooks."""

    def line(cells: tuple[str, ...], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in _rows(record))
    notes = "".join(f"<p><b>Warning:</b> {escape(printable(note))}</p>" for note in record.warnings)
    # The classes keep MathJax from typesetting dollar signs in a backend's name.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(_heading(record))}</p>{notes}'
        '<div style="max-height: 24em; overflow-y: auto">'
        f"<table><thead>{line(_COLUMNS, 'th')}</thead><tbody>{body}</tbody></table></div></div>"
    )


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def _heading(record: Record) -> str:
    origin, count = record.origin, len(record.qubits)
    place = "" if origin.backend_name is None else f" on {printable(origin.backend_name)}"
    return (
        f"Calibration of {count} qubit{'s' * (count > 1)}{place}, {record.shots:,} shots, "
        f"{origin.created:%Y-%m-%d %H:%M %Z}"
    )


def _rows(record: Record) -> list[tuple[str, ...]]:
    model = record.model
    rows: list[tuple[str, ...]] = []
    largest = {link.qubits[0]: link for link in reversed(record.links) if link.kept}
    for cluster, fidelity, coherent in zip(
        model.clusters, model.assignment_fidelities, model.coherent_sizes, strict=True
    ):
        overhead = max(record.shot_overheads[qubit] for qubit in cluster)
        links = [largest[qubit] for qubit in cluster if qubit in largest]
        link = max(links, key=lambda link: link.size, default=None)
        rows.append(
            (
                ", ".join(map(str, cluster)),
                f"{fidelity:.4f}",
                f"{coherent:.4f}" if coherent else "none",
                f"{overhead:.2f}×" if overhead < float("inf") else "blind",
                f"{link.size:.4f} ({link.significance:.0f}σ)" if link else "",
            )
        )
    return rows
