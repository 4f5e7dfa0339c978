"""Pictures of calibrations and of results. Each function takes ``ax`` and returns the axes."""

from ..calibration.crosstalk.dendrogram import plot_dendrogram
from .clusters import plot_clusters
from .estimates import plot_estimates, plot_light_cone
from .matrices import plot_correlation_map, plot_correlations
from .povm import plot_povm

__all__ = [
    "plot_clusters",
    "plot_correlation_map",
    "plot_correlations",
    "plot_dendrogram",
    "plot_estimates",
    "plot_light_cone",
    "plot_povm",
]
