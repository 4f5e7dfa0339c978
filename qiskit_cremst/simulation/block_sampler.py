"""A fast sampler for wide circuits that fall into small independent blocks."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice

import numpy as np
from qiskit.circuit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPubLike,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..arguments import Seed, check_count
from ..limits import MAX_SHOTS
from ..model import ReadoutModel
from .engine.sampling import Engine
from .noise.crosstalk import Crosstalk
from .noise.device import SimulatedDevice

# A job holds its bits twice, and 8 GiB is what a laptop can spare.
_MAX_JOB_BYTES = 2**32


class BlockSampler(BaseSamplerV2):
    """Exact samples of circuits with ideal gates, read out through a model.

    Qubit q of a circuit is physical qubit q, and qubits outside the model are read ideally. A
    circuit may hold gates, Kraus channels, ``reset``, ``initialize``, measurements, ``store`` and
    control flow. Gates may join up to 24 qubits into a pure state, 12 into a mixed one, and any
    number in a shallow circuit or a GHZ state. For any other circuit, ``job.result()`` raises a
    ``ValueError``.

    Args:
        model: The detector.
        crosstalk: Further errors on the edges of a graph, which follow the model.
        preparation_errors: By qubit, its chance of starting in 1.
        instruction_models: The detectors of other instructions, such as ``{"measure_2": model}``.
            One that is not named is read through ``model``.
        default_shots: The shots of a pub for which neither it nor `run` names any.
        seed: Starts the one stream of random numbers that all runs draw from.

    >>> from qiskit_cremst.simulation import flip_povm
    >>> circuit = QuantumCircuit(3)
    >>> circuit.measure_all()
    >>> sampler = BlockSampler(ReadoutModel([(2,)], [flip_povm(1, 0)]))
    >>> sampler.run([circuit], shots=10).result()[0].data.meas.get_counts()
    {'100': 10}
    """

    name = "block_sampler"

    def __init__(
        self,
        model: ReadoutModel,
        *,
        crosstalk: Crosstalk | None = None,
        preparation_errors: Mapping[int, float] | None = None,
        instruction_models: Mapping[str, ReadoutModel] | None = None,
        default_shots: int = 1024,
        seed: Seed = None,
    ) -> None:
        self._device = SimulatedDevice(model, crosstalk, preparation_errors, instruction_models)
        self._default_shots = check_count(default_shots, "default_shots", most=MAX_SHOTS)
        self._rng = np.random.default_rng(seed)

    @property
    def model(self) -> ReadoutModel:
        """The detector."""
        return self._device.model

    @property
    def default_shots(self) -> int:
        """The shots of a pub for which neither it nor `run` names any."""
        return self._default_shots

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> PrimitiveJob:
        """Sample the pubs. Circuits of one job share their work, so send them together."""
        shots = self._default_shots if shots is None else shots
        coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
        if any(not pub.circuit.cregs for pub in coerced):
            warnings.warn(
                "A circuit has no classical register, so its result is empty. Add measurements.",
                stacklevel=2,
            )
        size = sum(pub.size * pub.shots * (pub.circuit.num_clbits // 8 + 1) for pub in coerced)
        if size > _MAX_JOB_BYTES:
            raise ValueError(
                f"The bits of this job would take {size / 2**30:,.1f} GiB, past the limit of "
                f"{_MAX_JOB_BYTES // 2**30} GiB. Split it into several runs."
            )
        # Jobs run in threads. Seeding each here makes the results independent of their timing.
        job = PrimitiveJob(self._run, coerced, np.random.default_rng(self._rng.integers(2**63)))
        job._submit()
        return job

    def _run(self, pubs: Sequence[SamplerPub], rng: np.random.Generator) -> PrimitiveResult:
        bound = ((circuit, pub.shots) for pub in pubs for circuit in _bound(pub))
        drawn = Engine(self._device).sample(((k, *one) for k, one in enumerate(bound)), rng)
        samples = map(drawn.pop, sorted(drawn))
        results = [_pub_result(pub, list(islice(samples, pub.size))) for pub in pubs]
        return PrimitiveResult(results, metadata={"version": 2})


def _bound(pub: SamplerPub) -> Iterable[QuantumCircuit]:
    if not pub.circuit.num_parameters:
        return [pub.circuit] * pub.size
    return (pub.parameter_values.bind(pub.circuit, index) for index in np.ndindex(pub.shape))


def _pub_result(pub: SamplerPub, samples: Sequence[np.ndarray]) -> SamplerPubResult:
    circuit = pub.circuit
    packed = samples[0] if len(samples) == 1 else np.array(samples, np.uint8)
    packed = packed.reshape(*pub.shape, pub.shots, -(-circuit.num_clbits // 8))
    registers = {register.name: _select(packed, circuit, register) for register in circuit.cregs}
    metadata = {"shots": pub.shots, "circuit_metadata": circuit.metadata}
    return SamplerPubResult(DataBin(**registers, shape=pub.shape), metadata=metadata)


def _select(packed: np.ndarray, circuit: QuantumCircuit, register: ClassicalRegister) -> BitArray:
    if list(register) == list(circuit.clbits):
        return BitArray(packed, register.size)
    selected = np.zeros((*packed.shape[:-1], -(-register.size // 8)), np.uint8)
    for place, clbit in enumerate(register):
        byte, shift = divmod(circuit.find_bit(clbit).index, 8)
        selected[..., -1 - place // 8] |= (packed[..., -1 - byte] >> shift & 1) << place % 8
    return BitArray(selected, register.size)
