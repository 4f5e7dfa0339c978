"""``cremst show``."""

from argparse import ArgumentParser, Namespace
from functools import partial

from qiskit.providers import BackendV2

from ...calibration.result import Calibration
from ...core.progress import track
from ...formats.archive import atomic_file
from ..devices import fake_backend, snapshot_of
from ..files import check_output
from ..flags import add_path
from ..messages import UsageError, report

SUMMARY = "print a calibration's summary, and draw its plots"
HELP = """Print a calibration's clusters, fidelities, coherent parts, shot overheads and warnings.

examples:
  cremst show fez.npz
  cremst show fez.npz --plots pictures"""

_DOTS_PER_INCH = 150


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add_path(parser, "calibration", "a saved calibration")
    add_path(
        parser,
        "--plots",
        "draw the clusters, the correlations, the dendrogram and each POVM here, as PNG",
        "FOLDER",
    )
    add(
        "--map",
        metavar="NAME",
        help="draw the clusters on this fake device's coupling map (default: the one named like "
        "the calibration's backend, if any)",
    )
    add("--force", action="store_true", help="replace pictures that exist")


def run(options: Namespace) -> None:
    """Print the summary, and draw."""
    if options.map is not None and options.plots is None:
        raise UsageError("--map applies only with --plots. Name a folder for the pictures.")
    device = None if options.map is None else fake_backend(options.map)
    calibration = Calibration.load(options.calibration)
    print(calibration, flush=True)
    if options.plots is not None:
        _draw(calibration, device, options)


def _draw(calibration: Calibration, device: BackendV2 | None, options: Namespace) -> None:
    # Matplotlib is slow to import, and no other command needs it.
    from matplotlib import pyplot

    from ... import plots

    if device is None and (twin := snapshot_of(calibration.backend_name)):
        device = twin if max(calibration.qubits) < twin.num_qubits else None
    pictures = {"clusters": partial(plots.plot_clusters, calibration, device)}
    if len(calibration.qubits) > 1:
        pictures["correlations"] = partial(plots.plot_correlations, calibration)
        pictures["dendrogram"] = partial(plots.plot_dendrogram, calibration)
    for cluster in calibration.clusters:
        name = "-".join(["povm", *map(str, cluster)])
        pictures[name] = partial(plots.plot_povm, calibration, cluster)

    folder = options.plots
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Name a folder for the pictures.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in pictures:
        check_output(folder / f"{name}.png", force=options.force, inputs=[options.calibration])
    pyplot.switch_backend("agg")
    for name in track(
        pictures, total=len(pictures), description="Drawing", enabled=not options.quiet
    ):
        pictures[name]()
        with atomic_file(folder / f"{name}.png") as file:
            pyplot.savefig(file, format="png", dpi=_DOTS_PER_INCH, bbox_inches="tight")
        pyplot.close()
    if not options.quiet:
        report(f"Saved {len(pictures)} pictures in {folder}")
