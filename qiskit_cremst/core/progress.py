"""Progress bars that appear only where someone can see them, and only on long work."""

import sys
import warnings
from collections.abc import Iterable
from typing import TypeVar

_Item = TypeVar("_Item")

DELAY_SECONDS = 2.0


def track(
    iterable: Iterable[_Item], *, total: int | None = None, description: str, enabled: bool
) -> Iterable[_Item]:
    """The items, with a bar in a terminal or a notebook once they take more than two seconds."""
    if not enabled or not _is_watched():
        return iterable
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns and falls back on a text bar, which serves as well.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm
    return tqdm(iterable, total=total, desc=description, delay=DELAY_SECONDS, leave=False)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False
