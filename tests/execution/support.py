"""Circuits with known outcomes, and stand-ins for remote services."""

from collections import Counter
from types import SimpleNamespace

from qiskit.primitives import BaseSamplerV2, StatevectorSampler

from qiskit_cremst.core.labels import parse_preparations
from qiskit_cremst.execution.call import Call
from qiskit_cremst.execution.checkpoints.checkpoint import Checkpoint
from qiskit_cremst.execution.circuits.rotations import preparation_circuits
from qiskit_cremst.execution.jobs.rows import CircuitRows

QUBITS = (6, 2, 5)
LABELS = ("001", "011", "100", "110")
SHOTS = (10, 20, 30, 40)
EXPECTED = [{label: shots} for label, shots in zip(LABELS, SHOTS, strict=True)]
# Options for the runtime's primitives, which ignore a simulator's own seed.
SEEDED = {"simulator": {"seed_simulator": 5}}


def prepare(labels=LABELS, qubits=QUBITS, target=None):
    return preparation_circuits(parse_preparations(labels), qubits, target)


def as_counts(table):
    counts = []
    for start, stop in zip(table.offsets, table.offsets[1:], strict=False):
        tally = Counter()
        for bits, weight in zip(
            table.bits(start, stop), table.row_weights[start:stop], strict=True
        ):
            tally["".join(map(str, bits[::-1]))] += int(weight)
        counts.append(dict(tally))
    return counts


def started(call, circuits, shots, qubits=QUBITS, description="", **identity):
    return call.run(
        "run", CircuitRows(circuits, shots, qubits, call.device), description, **identity
    )


def run_circuits(circuits, shots, device, folder=None, *, progress=False, **options):
    with Call(folder, device, progress=progress) as call:
        return started(call, circuits, shots, **options).table()


def checkpoint_in(
    folder, name="run", labels=LABELS, shots=SHOTS, qubits=QUBITS, device_name="mock", **identity
):
    rows = SimpleNamespace(labels=labels, shots=shots, asked_shots=shots, qubits=qubits, width=3)
    device = SimpleNamespace(name=device_name, sampler=None, backend=None, rep_delay=None)
    return Checkpoint.start(folder, name, rows, device, **identity)


class LocalSampler(BaseSamplerV2):
    """Records its jobs, and raises ``fault`` in place of the job with the number ``fail_at``."""

    name = "mock"

    def __init__(self, max_circuits=1, max_shots=None, fail_at=None, fault=RuntimeError):
        self.max_circuits, self.max_shots = max_circuits, max_shots
        self.fail_at, self.fault = fail_at, fault
        self.jobs = []

    def run(self, pubs, *, shots=None):
        if len(self.jobs) == self.fail_at:
            raise self.fault("the fridge warmed up")
        self.jobs.append([(circuit.metadata["preparation"], n) for circuit, _, n in pubs])
        return StatevectorSampler().run(pubs)


class Service:
    """Holds jobs. ``states`` gives the status of some, by their order of submission."""

    is_local = False

    def __init__(self, states=None):
        self.states = states or {}
        self.submitted, self.tags, self.events = [], [], []
        self.offline = False
        self.wait_fault = None

    def accept(self, pubs, tags=()):
        self.submitted.append(pubs)
        self.tags.append(tags)
        self.events.append("submit")
        return RemoteJob(self, len(self.submitted) - 1)

    def connect(self):
        if self.offline:
            raise ConnectionError("no route to the service")

    def job(self, job_id):
        self.connect()
        return RemoteJob(self, int(job_id.removeprefix("id")))

    def jobs(self, job_tags):
        self.connect()
        return [RemoteJob(self, n) for n, tags in enumerate(self.tags) if job_tags[0] in tags]


class RemoteJob:
    def __init__(self, service, number):
        self.service, self.number = service, number

    def job_id(self):
        return f"id{self.number}"

    def status(self):
        self.service.connect()
        return self.service.states.get(self.number, "DONE")

    def result(self):
        self.service.events.append("wait")
        if self.service.wait_fault:
            raise self.service.wait_fault
        if self.status() in ("ERROR", "CANCELLED"):
            raise RuntimeError("the fridge warmed up")
        return StatevectorSampler().run(self.service.submitted[self.number]).result()


class RemoteSampler(BaseSamplerV2):
    name = "mock"
    max_circuits = 1

    def __init__(self, service):
        self.service = service

    def run(self, pubs, *, shots=None):
        return self.service.accept(pubs)
