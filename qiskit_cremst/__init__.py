"""Mitigation of correlated and coherent readout errors for Qiskit.

The public API is what this module, `designs`, `exceptions`, `plots` and `simulation` export.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .calibration.drift.check import ClusterDrift, DriftReport
from .calibration.measuring.protocol import calibrate, preview_calibration, submit_calibration
from .calibration.options import CalibrationOptions
from .calibration.preparation_errors import preparation_errors_from_counts
from .calibration.record import Link
from .calibration.result import Calibration
from .execution.jobs.workload import Workload
from .formats.counts.files import CountsFile, read_counts
from .formats.mthree_file import read_mthree_calibration
from .mitigation.data import PauliData
from .mitigation.distributions.distribution import Distribution, mitigate_counts
from .mitigation.distributions.report import FitReport
from .mitigation.estimates import Correlations, Estimates
from .mitigation.mitigator import Mitigator
from .mitigation.plan import Plan
from .mitigation.state_estimate import StateEstimate
from .model import ReadoutModel
from .primitives.estimator import MitigatedEstimator
from .primitives.sampler import MitigatedSampler
from .version import __version__

if TYPE_CHECKING:
    from .calibration.analysis import DetectorTomographyAnalysis, RepeatedReadoutAnalysis
    from .calibration.experiment import DetectorTomography, RepeatedReadout
    from .mitigation.adapter import ClusterReadoutMitigator

__all__ = [
    "Calibration",
    "CalibrationOptions",
    "ClusterDrift",
    "ClusterReadoutMitigator",
    "Correlations",
    "CountsFile",
    "DetectorTomography",
    "DetectorTomographyAnalysis",
    "Distribution",
    "DriftReport",
    "Estimates",
    "FitReport",
    "Link",
    "MitigatedEstimator",
    "MitigatedSampler",
    "Mitigator",
    "PauliData",
    "Plan",
    "ReadoutModel",
    "RepeatedReadout",
    "RepeatedReadoutAnalysis",
    "StateEstimate",
    "Workload",
    "__version__",
    "calibrate",
    "mitigate_counts",
    "preparation_errors_from_counts",
    "preview_calibration",
    "read_counts",
    "read_mthree_calibration",
    "submit_calibration",
]

# These derive from classes of qiskit-experiments, which takes seconds to import.
_LAZY = {
    "ClusterReadoutMitigator": ".mitigation.adapter",
    "DetectorTomography": ".calibration.experiment",
    "DetectorTomographyAnalysis": ".calibration.analysis",
    "RepeatedReadout": ".calibration.experiment",
    "RepeatedReadoutAnalysis": ".calibration.analysis",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
