"""The options of a calibration."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from ..arguments import check_choice, check_clusters, check_count, check_qubits
from ..exceptions import Message, Remedy
from ..limits import MAX_CLUSTER_SIZE

_CHOICES = {
    "clustering": ("statistical", "hierarchical"),
    "linkage": ("complete", "average", "single"),
    "detector_fit": ("supported", "likelihood"),
    "pair_fit": ("auto", "likelihood", "linear"),
    "design": ("hash", "covering"),
}
DESIGN_OPTIONS = ("design", "strength", "stages", "instruction")
# These change nothing that is measured, so a resumed run may choose them anew.
FITTING_OPTIONS = ("detector_fit", "pair_fit", "n_jobs")
MEASURE = "measure"
ERRORS_OPTION = Remedy("preparation_errors", "--preparation-errors")

# By physical qubit, the chance of starting in 1, alone or with its standard error.
GivenErrors = Mapping[int, float | tuple[float, float]]


@dataclass(frozen=True, kw_only=True)
class CalibrationOptions:
    """The keyword options of `calibrate`. All but the last four apply to any analysis.

    Attributes:
        max_cluster_size: The most qubits in a discovered cluster, up to 5.
        clusters: Known clusters, in physical qubits, to use instead. Other qubits stand alone.
        clustering: ``"statistical"`` joins the qubits whose crosstalk is significant.
            ``"hierarchical"`` is the paper's method, on the correlation coefficients.
        linkage: For hierarchical clustering: ``"complete"``, ``"average"`` or ``"single"``.
        threshold: For hierarchical clustering: the largest distance ``d² = 1 - c`` that is joined.
            The default is ``1 - 1 / sqrt(shots per circuit)``.
        detector_fit: ``"supported"`` keeps the coherent terms that the data support.
            ``"likelihood"`` is the paper's plain maximum-likelihood fit.
        pair_fit: How the pair POVMs behind the coefficients are fitted: ``"likelihood"``,
            ``"linear"`` (least squares), or ``"auto"``, which is likelihood up to 200 qubits.
        n_jobs: The number of joblib workers for the pair fits. ``None`` follows joblib's context.
        preparation_errors: Each qubit's chance of starting in 1, which otherwise counts as a
            readout error. Give ``{qubit: p}`` or ``{qubit: (p, standard error)}``, or
            ``"measure"`` to spend a fifth of the shots on repeated measurements.
        design: The first stage's circuits: a ``"hash"`` family or a ``"covering"`` array.
        strength: The first stage is informationally complete on every set of this many qubits.
        stages: With 1, all shots go to the first stage, whose strength must then reach
            ``max_cluster_size``.
        instruction: The measurement to calibrate. IBM's ``"measure_2"`` and ``"measure_reset"``
            are detectors of their own.
    """

    max_cluster_size: int = 4
    clusters: tuple[tuple[int, ...], ...] | None = None
    clustering: str = "statistical"
    linkage: str = "complete"
    threshold: float | None = None
    detector_fit: str = "supported"
    pair_fit: str = "auto"
    n_jobs: int | None = None
    preparation_errors: GivenErrors | str | None = None
    design: str = "hash"
    strength: int = 2
    stages: int = 2
    instruction: str = "measure"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            check_choice(getattr(self, name), name, choices)
        for name, most in (("max_cluster_size", MAX_CLUSTER_SIZE), ("strength", 4), ("stages", 2)):
            object.__setattr__(self, name, check_count(getattr(self, name), name, most=most))
        if self.strength < 2:
            raise ValueError("strength must be 2, 3 or 4: crosstalk shows only in pairs.")
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or not self.n_jobs):
            raise ValueError(f"n_jobs must be a number of workers or -1, not {self.n_jobs!r}.")
        if self.threshold is not None:
            if not isinstance(self.threshold, Real) or not 0 <= self.threshold <= 1:
                raise ValueError(f"threshold must lie from 0 to 1, not {self.threshold!r}.")
            object.__setattr__(self, "threshold", float(self.threshold))
        tuned = self.threshold is not None or self.linkage != "complete"
        if tuned and self.clustering != "hierarchical":
            raise ValueError("linkage and threshold apply only with clustering='hierarchical'.")
        if self.clusters is not None:
            object.__setattr__(self, "clusters", check_clusters(self.clusters))
            if max(map(len, self.clusters)) > MAX_CLUSTER_SIZE:
                raise ValueError(
                    f"A given cluster is past the limit of {MAX_CLUSTER_SIZE} qubits. Split it."
                )
        if self.preparation_errors is not None and not self.measures_preparation:
            object.__setattr__(self, "preparation_errors", _check_errors(self.preparation_errors))
        if str(self.instruction).partition("_")[0] != "measure":
            raise ValueError(f"instruction must be like 'measure_2', not {self.instruction!r:.80}.")
        if self.measures_preparation and self.instruction.startswith("measure_reset"):
            raise ValueError(
                "A measurement that resets cannot measure preparation errors. Give them."
            )

    @property
    def measures_preparation(self) -> bool:
        """Whether the preparation errors come from repeated measurements."""
        return isinstance(self.preparation_errors, str) and self.preparation_errors == MEASURE


def parse_options(options: dict[str, Any], *, measuring: bool) -> CalibrationOptions:
    """Check keyword options. Those of the design apply only where circuits are still to run."""
    known = [field.name for field in fields(CalibrationOptions)]
    known = [name for name in known if measuring or name not in DESIGN_OPTIONS]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"Unknown option {unknown[0]!r}. The options are {', '.join(known)}.")
    return CalibrationOptions(**options)


def cluster_columns(
    clusters: Iterable[Iterable[int]], qubits: tuple[int, ...]
) -> list[tuple[int, ...]]:
    """Given clusters as places in ``qubits``, with every other qubit on its own."""
    place = {qubit: column for column, qubit in enumerate(qubits)}
    clusters = check_clusters(clusters)
    named = {qubit for cluster in clusters for qubit in cluster}
    if outside := sorted(named - set(place)):
        raise ValueError(f"The clusters name qubits {outside}, which are not in qubits. Add them.")
    alone = [(qubit,) for qubit in qubits if qubit not in named]
    return sorted(tuple(place[qubit] for qubit in cluster) for cluster in (*clusters, *alone))


def options_without(options: CalibrationOptions, names: Iterable[str]) -> dict[str, Any]:
    """All other options, by name."""
    return {name: value for name, value in vars(options).items() if name not in names}


def measuring_options(options: CalibrationOptions) -> dict[str, Any]:
    """The options that decide what is measured, which a resumed run must repeat."""
    given = () if options.measures_preparation else ("preparation_errors",)
    # Checkpoints from before there was a choice name no instruction.
    usual = ("instruction",) if options.instruction == "measure" else ()
    return options_without(options, (*FITTING_OPTIONS, *given, *usual))


def fitting_options(options: CalibrationOptions) -> dict[str, Any]:
    """The other options, where they are not the defaults."""
    defaults = vars(CalibrationOptions())
    others = options_without(options, measuring_options(options))
    return {name: value for name, value in others.items() if value != defaults[name]}


def errors_for_json(option: GivenErrors | str | None) -> Any:
    """The option ``preparation_errors``, with the strings for keys that JSON needs."""
    return {str(qubit): p for qubit, p in option.items()} if isinstance(option, Mapping) else option


def check_named_qubits(options: CalibrationOptions, qubits: tuple[int, ...]) -> None:
    """Refuse preparation errors of qubits that are not calibrated."""
    given = options.preparation_errors
    if isinstance(given, Mapping) and (outside := sorted(set(given) - set(qubits))):
        raise ValueError(
            Message(
                ERRORS_OPTION,
                f" names the physical qubits {outside}, which are not being calibrated. Add them "
                "to the qubits, or leave them out.",
            )
        )


def _check_errors(given: object) -> GivenErrors:
    if not isinstance(given, Mapping):
        raise (ValueError if isinstance(given, str) else TypeError)(
            "preparation_errors must be 'measure', or map physical qubits to their chance of "
            f"starting in 1, such as {{3: 0.004, 5: 0.011}}, not {given!r:.80}."
        )
    # JSON turns the keys into strings.
    keys = [int(key) if isinstance(key, str) and key.isdecimal() else key for key in given]
    qubits = check_qubits(keys, "preparation_errors") if keys else ()
    return {qubit: _check_error(qubit, p) for qubit, p in zip(qubits, given.values(), strict=True)}


def _check_error(qubit: int, value: Any) -> float | tuple[float, float]:
    paired = isinstance(value, tuple | list) and len(value) == 2
    chance, error = value if paired else (value, 0)
    if not (isinstance(chance, Real) and isinstance(error, Real)):
        raise TypeError(
            f"The preparation error of qubit {qubit} must be a number, or a pair of a number and "
            f"its standard error, not {value!r:.80}."
        )
    # At one half the qubit is maximally mixed, and its counts say nothing of the detector.
    if not (0 <= float(chance) < 0.5 and 0 <= float(error) < 0.5):
        raise ValueError(
            f"The preparation error of qubit {qubit} is {value!r}. Give its chance of starting in "
            "1, from 0 to below 0.5, and any standard error in the same range."
        )
    return (float(chance), float(error)) if paired else float(chance)
