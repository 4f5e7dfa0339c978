"""The programs whose stored forms are kept in ``tests/samples``."""

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_cremst import MitigatedEstimator, MitigatedSampler, Mitigator

from ..execution.entry_points import Estimating, Sampling
from ..reference import ghz, labels, pauli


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


def many_bases():
    """Every Pauli string of weight five, and so 243 bases, beside two strong terms."""
    qubits, rng = [7, 5, 2, 0, 3], np.random.default_rng(0)
    faint = [(label, qubits, rng.normal(0, 0.02)) for label in labels("XYZ", 5)]
    return SparsePauliOp.from_sparse_list([("ZZ", [7, 5], 1), ("Z", [2], -0.5), *faint], 8)


def long_calls(sampler, calibration, folder):
    """Hundreds of bases, and precisions that take a second round, with a calibration or none."""
    estimator = MitigatedEstimator(sampler, calibration, default_shots=8000, checkpoint=folder)
    total = SparsePauliOp.sum([pauli("Z" * len(on), on, 8) for on in ([7], [5], [2], [7, 5, 2])])
    # Only the GHZ state's terms are correlated, so the second round leaves the sweep out.
    two_rounds = [
        (tilted(), pauli("Z", [5], 8), [[0.4], [1.1]], 0.1),
        (ghz([7, 5, 2], 8), total, None, 0.05),
    ]
    calls = [(tilted(), many_bases(), [0.7])], two_rounds
    return [result for call in calls for result in estimator.run(call).result()]


def sampler_calls(sampler, calibration, folder):
    """A sweep beside a circuit with a mid-circuit measurement, and the same call again."""
    swept, twice = tilted(), ghz([7, 5, 2], 8)
    swept.add_register(ClassicalRegister(2, "pair"))
    swept.measure([5, 7], [0, 1])
    twice.add_register(ClassicalRegister(1, "early"), ClassicalRegister(2, "late"))
    twice.measure(2, 0)
    twice.x(2)
    twice.measure([7, 2], [1, 2])
    mitigated = MitigatedSampler(sampler, calibration, checkpoint=folder)
    pubs = [(swept, [[0.4], [2.0]]), (twice, None, 300)]
    return [result for _ in range(2) for result in mitigated.run(pubs, shots=200).result()]


def steered_calls(sampler, calibration, folder):
    """A reset by feed-forward, through each primitive."""
    circuit = QuantumCircuit(8)
    circuit.add_register(ClassicalRegister(1, "early"), ClassicalRegister(1, "late"))
    circuit.ry(1.9, 5)
    circuit.measure(5, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(5)
    estimator = MitigatedEstimator(sampler, calibration, default_shots=2000, checkpoint=folder)
    data = estimator.run([(circuit, pauli("Z", [5], 8))]).result()[0].data
    circuit.measure(5, 1)
    mitigated = MitigatedSampler(sampler, calibration, checkpoint=folder)
    result = mitigated.run([circuit], shots=1000).result()[0]
    return [float(data.evs), mitigated.distribution(result).expectation("ZI")[0]]


def calls_of_every_kind(sampler, calibration, folder):
    """Symmetrized, with a pilot, linear, sampled and steered."""
    total = SparsePauliOp.sum([pauli(own, [7, 5], 8) for own in ("ZZ", "XX", "ZI", "YY")])
    pub, values = (tilted(), total, [0.7]), [*symmetrized_calls(sampler, calibration, folder)]
    for keywords in ({"pilot": True}, {"method": "linear"}):
        estimator = MitigatedEstimator(sampler, calibration, checkpoint=folder, **keywords)
        values.append(float(estimator.run([pub], precision=0.03).result()[0].data.evs))
        pub = tilted(), total, [0.8]
    measured = ghz([7, 5, 2], 8)
    measured.add_register(ClassicalRegister(2, "pair"))
    measured.measure([7, 2], [0, 1])
    for given, shots in ((calibration, 300), (None, 400)):
        mitigated = MitigatedSampler(sampler, given, checkpoint=folder)
        result = mitigated.run([measured], shots=shots).result()[0]
        values.append(mitigated.distribution(result).expectation("IZ")[0])
    return [*values, *steered_calls(sampler, calibration, folder)]


def symmetrized_plan(sampler, calibration, folder):
    mitigator, observable = Mitigator(calibration, "symmetrized"), pauli("XX", [7, 5], 8)
    plan = mitigator.plan([observable, pauli("Z", [2], 8)], shots=2000)
    data = plan.run(tilted().assign_parameters([0.9]), sampler, checkpoint=folder)
    return data, mitigator.estimate(data, observable)


def queued_calls(backend, folder):
    """One job of each primitive on IBM's service, which nobody waits for."""
    return [
        entry(backend, checkpoint=folder / entry.__name__, progress=False).start()
        for entry in (Estimating, Sampling)
    ]
