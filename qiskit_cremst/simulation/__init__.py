"""Noisy detectors, and simulators that read circuits out through them."""

from .block_sampler import BlockSampler
from .noise.crosstalk import Crosstalk
from .noise.detectors import (
    backend_model,
    channel_povm,
    coherent_povm,
    drifted_model,
    flip_povm,
    iswap_povm,
    joint_flip_povm,
    random_povm,
)
from .simulator import ReadoutSimulator

__all__ = [
    "BlockSampler",
    "Crosstalk",
    "ReadoutSimulator",
    "backend_model",
    "channel_povm",
    "coherent_povm",
    "drifted_model",
    "flip_povm",
    "iswap_povm",
    "joint_flip_povm",
    "random_povm",
]
