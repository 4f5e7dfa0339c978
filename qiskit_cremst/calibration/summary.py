"""A calibration as text and as HTML."""

from collections.abc import Iterator
from html import escape

from .record import Record

_COLUMNS = ("cluster", "assignment fidelity", "coherent part", "shot overhead")
_WORST_NAMED = 3
_TIME = "%Y-%m-%d %H:%M %Z"


def as_text(record: Record) -> str:
    """A heading, a table of the clusters, the notes and the warnings."""
    rows = _table(record)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    warnings = [f"Warning: {printable(warning)}" for warning in record.warnings]
    return "\n".join([_heading(record), *table, *_notes(record), *warnings])


def as_html(record: Record) -> str:
    """The same as `as_text`, for notebooks."""

    def line(cells: tuple[str, ...], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head, *rows = _table(record)
    body = "".join(line(row, "td") for row in rows)
    notes = "".join(f"<p>{escape(note)}</p>" for note in _notes(record))
    warnings = "".join(f"<p><b>Warning:</b> {escape(printable(w))}</p>" for w in record.warnings)
    # The classes keep MathJax from typesetting dollar signs in a backend's name.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(_heading(record))}</p>{warnings}'
        '<div style="max-height: 24em; overflow-y: auto">'
        f"<table><thead>{line(head, 'th')}</thead><tbody>{body}</tbody></table></div>{notes}</div>"
    )


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))


def _heading(record: Record) -> str:
    origin, count = record.origin, len(record.qubits)
    place = "" if origin.backend_name is None else f" on {printable(origin.backend_name)}"
    place += f" by {printable(origin.instruction)}" * (origin.instruction != "measure")
    place += f" under {printable(origin.calibration_id)}" * (origin.calibration_id is not None)
    return (
        f"Calibration of {count} qubit{'s' * (count > 1)}{place}, {record.shots:,} shots, "
        f"{origin.created:{_TIME}}"
    )


def _table(record: Record) -> list[tuple[str, ...]]:
    """The heads of the columns, and then a row for each cluster."""
    model, warm = record.model, bool(record.preparation_errors)
    rows = [(*_COLUMNS, *["preparation error (%)"] * warm, "largest link")]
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
                *[", ".join(_preparation_error(record, qubit) for qubit in cluster)] * warm,
                f"{link.qubits}: {link.describe()}" if link else "",
            )
        )
    return rows


def _preparation_error(record: Record, qubit: int) -> str:
    if qubit not in record.preparation_errors:
        return "?"
    std = record.preparation_variances[qubit] ** 0.5
    return f"{100 * record.preparation_errors[qubit]:.2f}" + f" ± {100 * std:.2f}" * (std > 0)


def _notes(record: Record) -> Iterator[str]:
    """What the table leaves out: the cut links, the worst, what is not separated, and a refresh."""
    if record.links:
        cut = sum(not link.kept for link in record.links)
        doubtful = sum(link.could_be_drift for link in record.links)
        drift = f" Drift could explain {doubtful} of them." * (doubtful > 0)
        yield f"Significant links: {len(record.links) - cut} within clusters, {cut} cut.{drift}"
    elif len(record.qubits) > 1:
        yield "No significant crosstalk was found."
    if len(record.preparation_errors) < len(record.qubits):
        where = " on the qubits marked ?" * bool(record.preparation_errors)
        yield f"Preparation errors were not separated{where}, so they count as readout errors."
    if len(record.qubits) > 1:
        rates = sorted(record.flip_rates.items(), key=lambda pair: -pair[1])[:_WORST_NAMED]
        yield f"Worst qubits: {', '.join(f'{q} misreads {rate:.2%}' for q, rate in rates)}."
    if record.links:
        links = record.links[:_WORST_NAMED]
        yield f"Worst pairs: {'; '.join(f'{one.qubits}: {one.describe()}' for one in links)}."
    if record.refresh is not None:
        yield (
            "The rates are refreshed. The clusters, coherent parts and preparation errors are from "
            f"{record.refresh.first_created:{_TIME}}."
        )
