"""Run the tutorials, and fail if a cell does."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
CELL_TIMEOUT_SECONDS = 600


def execute(notebook: nbformat.NotebookNode) -> None:
    """Fill in the outputs, with this interpreter as the kernel and in an empty directory."""
    # With no directories to search, "python3" can only be the ipykernel of sys.executable.
    kernel = AsyncKernelManager(
        kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[])
    )
    client = NotebookClient(
        notebook,
        km=kernel,
        timeout=CELL_TIMEOUT_SECONDS,
        record_timing=False,
        coalesce_streams=True,
    )
    # With any backend but the kernel's, the pictures would be missing from the outputs.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as directory:
        client.execute(cwd=directory, env=environment, cleanup_kc=True)


def wrote_to_stderr(notebook: nbformat.NotebookNode) -> bool:
    """Whether there are warnings or progress bars, which hold local paths and timings."""
    return any(
        output.get("name") == "stderr"
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )


def run(path: Path, *, store: bool) -> bool:
    """Run one notebook, print how it went, and return whether it passed."""
    notebook = nbformat.read(path, as_version=4)
    start = time.perf_counter()
    try:
        execute(notebook)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        print(f"{path.name}: failed\n{error}", file=sys.stderr)
        return False
    if store:
        if wrote_to_stderr(notebook):
            print(f"{path.name}: not stored, because a cell wrote to stderr", file=sys.stderr)
            return False
        nbformat.write(notebook, path)
    print(f"{path.name}: passed in {time.perf_counter() - start:.0f} s", flush=True)
    return True


def main() -> int:
    """Run the notebooks named on the command line, or all, and return the exit code."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="the default is all of them")
    parser.add_argument("--store", action="store_true", help="write the outputs back")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(FOLDER.glob("*.ipynb"))
    for path in paths:
        if not path.is_file():
            parser.error(f"no such notebook: {path}")
    passed = [run(path, store=arguments.store) for path in paths]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
