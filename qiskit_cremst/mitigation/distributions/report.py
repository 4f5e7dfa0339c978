"""The report on a restored distribution, and the warnings that follow from it."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from ...exceptions import DistributionWarning, Message, Remedy, warn
from ..tiling import abridge

# Shot noise alone gives marginals a root-mean-square deviation of about 1.
TOLERATED_MISFIT = 3.0
# A few bits have few marginals, and in a long sweep some set passes 3 by chance.
_BEYOND_CHANCE = 5.0
# 10,000 shots of a good device leave a margin of a few per cent, which only the report holds.
_NAMED_BLUR_MARGIN = 0.1
_UNBIASED = Message("Take unbiased numbers from ", Remedy("`expectation`.", "--outcome."))


class FitReport(TypedDict):
    """A dictionary that tells how a distribution was restored, and how far to trust it.

    The three misfits compare every ``⟨Z_i⟩`` and ``⟨Z_i Z_j⟩`` with its unbiased estimate, in
    standard errors. They cover the corrected bits and the other bits of their clusters.

    Attributes:
        method: ``"inverse"`` on few bits, ``"peaks"`` where strings stand out, ``"marginals"``
            for a broad distribution, and ``"raw"`` if no correction was of use.
        shots: How many shots there are.
        errors_per_shot: The mean number of wrongly read bits, over uniformly random strings.
        changed_share: The share of the shots that were changed.
        peaks: How many strings stand out.
        broad_share: The share of the shots that belong to no peak. Their correlations are
            corrected, but not each of their strings. It is 0 for the inverse.
        blur: The bits that the circuit itself flips in a shot of a peak, on average. They stay.
        blur_margin: By how much the true blur may be larger, given the shots, the calibration and
            the crosstalk that it cut. A peak's weight may be too high by this share of itself.
        misfit: The result's root-mean-square deviation. About 1 or less is a good fit.
        worst_misfit: Its largest deviation.
        raw_misfit: The raw shots' root-mean-square deviation.
        too_broad: Whether most shots are of strings that are too rare to be restored.
        unrestored_share: About the share of the shots that are too rare to lose their errors.
        wide_misfit: The larger deviation of the parity of all bits and of the weight of the
            commonest strings from their unbiased estimates, in standard errors.
    """

    method: str
    shots: int
    errors_per_shot: float
    changed_share: float
    peaks: int
    broad_share: float
    blur: float
    blur_margin: float
    misfit: float
    worst_misfit: float
    raw_misfit: float
    too_broad: bool
    unrestored_share: float
    wide_misfit: float


class Fit(NamedTuple):
    """A report, and the qubits whose shots have fewer errors than the calibration allows."""

    report: FitReport
    overcorrected: tuple[int | None, ...]


def warn_of_fits(subjects: Sequence[tuple[str, Fit]]) -> None:
    """Warn at most once of each fault, for the named fits of one call."""
    fits = [fit.report for _, fit in subjects]
    names = {id(fit.report): name for name, fit in subjects}

    def named(faulty: list[FitReport]) -> str:
        count = f" ({len(faulty):,} of the call's {len(fits):,} distributions)"
        return names[id(faulty[0])] + count * (len(fits) > 1)

    # Each set's bias may be within its own noise, but it does not shrink in their mean.
    shots = sum(fit["shots"] for fit in fits)
    bias = 2 * sum(fit["unrestored_share"] * fit["shots"] for fit in fits) / max(shots, 1)
    rare = [fit for fit in fits if fit["unrestored_share"] * (bias * shots**0.5 > TOLERATED_MISFIT)]
    # Among many fits, the largest deviation is larger by chance.
    bar = np.sqrt(TOLERATED_MISFIT**2 + 2 * np.log(max(len(fits), 1)))
    biases = []
    if broad := [fit for fit in fits if fit["too_broad"]] or rare:
        biases.append(
            f"{named(broad)} is too broad to restore string by string: many of its strings occur "
            f"only a few times in {broad[0]['shots']:,} shots. Such shots still hold readout "
            "errors, which bias a parity or any other function of many bits. "
        )
    elif biased := [fit for fit in fits if fit["wide_misfit"] > bar and not _is_poor(fit)]:
        biases.append(
            f"{named(biased)} misses the parity of its bits, or the weight of its commonest "
            f"strings, by {max(fit['wide_misfit'] for fit in biased):.1f} standard errors. "
        )
    if vague := [fit for fit in fits if _is_vague(fit)]:
        margin = min(max(fit["blur_margin"] for fit in vague), 1)
        biases.append(
            f"{named(vague)} may overstate its commonest strings by up to {margin:.0%} of their "
            "weight: the circuit's own errors cannot be told from readout errors more finely "
            "without more shots, in the run and in the calibration. "
        )
    for text in biases:
        warn(Message(text, _UNBIASED), DistributionWarning)
    qubits = sorted({q for _, fit in subjects for q in fit.overcorrected if q is not None})
    if poor := [fit for fit in fits if _is_poor(fit)]:
        worst = max(poor, key=lambda fit: fit["misfit"])
        warn(
            f"{named(poor)} misses its unbiased marginals by {worst['misfit']:.1f} standard "
            f"errors, where the raw shots miss them by {worst['raw_misfit']:.1f}. The calibration "
            "may be stale, or lack some crosstalk: check it, or use references=True.",
            DistributionWarning,
        )
    elif qubits:
        warn(
            f"{named([fit.report for _, fit in subjects if fit.overcorrected])} has fewer errors "
            f"on the qubits {abridge(qubits)} than the calibration expects, so values are "
            "overcorrected. The calibration may be stale: check it against the device.",
            DistributionWarning,
        )


def _is_vague(fit: FitReport) -> bool:
    """Whether the peaks' total weight is in doubt by much more than its shot noise."""
    doubt = fit["blur_margin"] * (1 - fit["broad_share"])
    return doubt > _NAMED_BLUR_MARGIN + fit["shots"] ** -0.5


def _is_poor(fit: FitReport) -> bool:
    return fit["misfit"] > TOLERATED_MISFIT and fit["worst_misfit"] > _BEYOND_CHANCE
