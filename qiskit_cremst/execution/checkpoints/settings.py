"""What makes a run on the same device another experiment."""

import hashlib
import json
from typing import Any

import numpy as np

from ...core.cache import Cache
from ..devices.device import Device
from ..devices.options import option

_DECOUPLING = "sequence_type", "extra_slack_distribution", "scheduling_method", "skip_reset_qubits"
# Writing out the noise of a whole device takes over a second.
_DIGESTS: Cache[tuple[Any, str]] = Cache(4)


def physical_settings(device: Device) -> dict[str, Any]:
    """The settings that change what is measured, as JSON data. Unset ones are left out."""
    sampler, backend = device.sampler, device.backend
    options = option(sampler, "options")
    decoupling, twirling = option(options, "dynamical_decoupling"), option(options, "twirling")
    noise = (
        (option(options, "run_options") or {}).get("noise_model")
        or option(options, "simulator", "noise_model")
        or option(backend, "options", "noise_model")
    )
    # A fake device makes its own noise model once it is first run.
    is_own = option(backend, "sim") is not None
    settings = {
        "calibration_id": option(backend, "calibration_id"),
        "rep_delay": device.rep_delay,
        "dynamical decoupling": option(decoupling, "enable")
        and [option(decoupling, name) for name in _DECOUPLING],
        "gate twirling": option(twirling, "enable_gates")
        and (option(twirling, "strategy") or "active-accum"),
        "noise model": None if is_own or not hasattr(noise, "to_dict") else _digest(noise),
    }
    return {name: value for name, value in settings.items() if value}


def _digest(noise: Any) -> str:
    def write_out() -> tuple[Any, str]:
        errors = [{**error, "id": None} for error in noise.to_dict()["errors"]]
        texts = sorted(json.dumps(error, sort_keys=True, default=_rounded) for error in errors)
        return noise, hashlib.sha256("".join(texts).encode()).hexdigest()[:20]

    # Its description changes as errors are added. The cache holds the model, and so its id.
    return _DIGESTS.get((id(noise), str(noise)), write_out)[1]


def _rounded(value: Any) -> str:
    """The last digits of a Kraus operator differ from machine to machine."""
    return str((np.round(np.asarray(value, complex), 9) + 0).tolist())
