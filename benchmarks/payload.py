"""What a sweep sends to IBM's service, beside what IBM's Estimator sends. Nothing is sent.

python -m benchmarks.payload
"""

import warnings

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Estimator
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_cremst import MitigatedEstimator
from tests.execution.stand_in import StandIn, model_of

LAYERS, TERMS, POINTS = 4, 60, 20


def sweep(fake: FakeFez) -> tuple[QuantumCircuit, SparsePauliOp, np.ndarray]:
    """An ansatz on the whole device, and three-body terms of unequal weight on 12 qubits."""
    rng, width = np.random.default_rng(0), fake.num_qubits
    circuit, edges = QuantumCircuit(width), sorted({tuple(sorted(e)) for e in fake.coupling_map})
    for angles in np.reshape(ParameterVector("θ", LAYERS * width), (LAYERS, width)):
        circuit.sx(range(width))
        for qubit, angle in enumerate(angles):
            circuit.rz(angle, qubit)
        circuit.cz(*map(list, zip(*edges, strict=True)))
    letters = ["".join(row) for row in rng.choice(list("XYZ"), (TERMS, 3))]
    terms = [(word, rng.permutation(12)[:3], rng.lognormal()) for word in letters]
    values = rng.uniform(0, 2 * np.pi, (POINTS, circuit.num_parameters))
    return circuit, SparsePauliOp.from_sparse_list(terms, width), values


def main() -> None:
    warnings.simplefilter("ignore")
    fake = FakeFez()
    pub, model = sweep(fake), model_of(range(fake.num_qubits))
    estimators = {
        "IBM's, resilience level 1": lambda b: Estimator(b, {"resilience_level": 1}),
        "linear": lambda b: MitigatedEstimator(b, model, method="linear", progress=False),
        "symmetrized": lambda b: MitigatedEstimator(b, progress=False),
    }
    print("| Estimator | Jobs | Circuits sent | Size |\n|---|---|---|---|")
    for name, make in estimators.items():
        service = StandIn(fake, "Queued")
        make(service.backend).run([pub])
        circuits = sum(len(job.program.circuits) for job in service.submitted)
        size = sum(job.size for job in service.submitted) / 1e6
        print(f"| {name} | {len(service.submitted)} | {circuits} | {size:.2f} MB |")


if __name__ == "__main__":
    main()
