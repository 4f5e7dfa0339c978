"""The programs whose stored forms are kept in ``tests/samples``."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_cremst import MitigatedEstimator

from ..reference import ghz, pauli


class Unpaid(BaseSamplerV2):
    """Has the name of the sampler behind the samples, and runs nothing."""

    name = "block_sampler"

    def run(self, pubs, *, shots=None):
        raise AssertionError("a job was submitted again")


def tilted():
    circuit = QuantumCircuit(8)
    circuit.ry(Parameter("a"), 7)
    circuit.cx(7, 5)
    return circuit


def estimator_calls(sampler, calibration, folder):
    """A sweep of two pubs, the same call twice, and a precision that takes a second round."""
    estimator = MitigatedEstimator(sampler, calibration, default_shots=600, checkpoint=folder)
    total = SparsePauliOp.sum([pauli("Z" * len(on), on, 8) for on in ([7], [5], [2], [7, 5, 2])])
    sweep = (tilted(), [[pauli("XX", [7, 5], 8)], [pauli("Z", [5], 8)]], [[0.4], [1.1], [2.0]])
    single = (tilted(), pauli("Y", [2], 8), [0.3])
    results = [
        *estimator.run([sweep, single]).result(),
        *estimator.run([single]).result(),
        *estimator.run([single]).result(),
        *estimator.run([(ghz([7, 5, 2], 8), total)], precision=0.1).result(),
    ]
    return np.concatenate([result.data.evs.ravel() for result in results])


def symmetrized_calls(sampler, calibration, folder):
    """The same sweep twice, with the calibration and without."""
    sweep = (tilted(), [[pauli("XX", [7, 5], 8)], [pauli("ZZ", [5, 2], 8)]], [[0.4], [1.1]])
    values = []
    for given in (calibration, None):
        estimator = MitigatedEstimator(sampler, given, default_shots=1000, checkpoint=folder)
        values += [estimator.run([sweep]).result()[0].data.evs for _ in range(2)]
    return np.ravel(values)
