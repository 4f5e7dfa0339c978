"""A temporary checkpoint folder, so that paid jobs survive an error where none was given."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...exceptions import Message, Remedy
from ...formats.archive import FilePath
from ..devices.device import Device


class Folder:
    """Where a call keeps its jobs: in the folder given, else in a temporary one if they are remote.

    Attributes:
        path: The folder, or ``None`` if nothing is kept.
    """

    def __init__(self, given: FilePath | None, device: Device) -> None:
        self._temporary = (
            Path(tempfile.mkdtemp(prefix="cremst-")) if given is None and device.remote else None
        )
        self.path = self._temporary if given is None else Path(given).absolute()

    @contextmanager
    def named_on_failure(self) -> Iterator[None]:
        """Give an exception, Ctrl-C included, a note that names a temporary folder with jobs."""
        try:
            yield
        except BaseException as error:
            rescue = self._temporary
            if rescue is None or not any(rescue.glob("*/job-*")):
                self.discard()
            elif not any(
                str(rescue) in str(text) for text in (error, *getattr(error, "__notes__", ()))
            ):
                remedy = Remedy.argument("checkpoint", rescue)
                error.add_note(Message("The submitted jobs are kept. Resume with ", remedy, "."))
            raise

    def discard(self) -> None:
        """Remove a temporary folder."""
        if self._temporary is not None:
            shutil.rmtree(self._temporary, ignore_errors=True)


@contextmanager
def rescue_folder(given: FilePath | None, device: Device) -> Iterator[Path | None]:
    """The path of a `Folder`, which is discarded at the end unless a failure leaves jobs in it."""
    folder = Folder(given, device)
    with folder.named_on_failure():
        yield folder.path
    folder.discard()
