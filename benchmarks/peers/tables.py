"""The scores as Markdown."""

from collections.abc import Mapping

from .matrices import UNMITIGATED
from .ours import OURS
from .scores import FLOOR, Scores


def print_errors(title: str, by_device: Mapping[str, Scores]) -> None:
    """Every method's errors."""
    _print_header(title, "Method", *_score_names(by_device))
    for device, scores in by_device.items():
        for method, errors in scores.items():
            _print_row(device, method, *errors.values())


def print_ratios(title: str, by_device: Mapping[str, Scores], ours: str) -> None:
    """The error of one of our methods, over that of whichever mitigator does best in a cell."""
    names = _score_names(by_device)
    _print_header(title, *names)
    for device, scores in by_device.items():
        _print_row(device, *(_ratio(scores, ours, name) for name in names))


def _ratio(scores: Scores, ours: str, name: str) -> str:
    rivals = {m: errors[name] for m, errors in scores.items() if m not in (*OURS, UNMITIGATED)}
    best = min(rivals, key=lambda method: rivals[method].value)
    if rivals[best].value <= FLOOR:
        return f"{best} is exact"
    return f"{scores[ours][name] / rivals[best]} ({best})"


def _score_names(by_device: Mapping[str, Scores]) -> list[str]:
    first_device = next(iter(by_device.values()))
    return list(next(iter(first_device.values())))


def _print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _print_header(*titles: str) -> None:
    print()
    _print_row(*titles)
    _print_row(*["---"] * len(titles))
