"""IBM's service in this process, under the runtime's own backend, samplers, jobs and encoders.

Aer runs what arrives without gate errors. Then every measured bit of qubit q flips with the
chances ``flips(q)``, which differ from qubit to qubit and between 0 and 1.
"""

import json
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, RuntimeDecoder, RuntimeEncoder, RuntimeJobV2, SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMRuntimeError

from qiskit_cremst import ReadoutModel
from qiskit_cremst.simulation import flip_povm

# The default sampler, and the server-side one where the runtime has both.
SAMPLERS = [SamplerV2]
with suppress(ImportError):
    from qiskit_ibm_runtime.server_side import Sampler

    SAMPLERS.append(Sampler)


def flips(qubit):
    """P(1 | 0) and P(0 | 1)."""
    return 0.01 + 0.01 * (qubit % 5), 0.08 - 0.01 * (qubit % 7)


def model_of(qubits):
    return ReadoutModel([(q,) for q in qubits], [flip_povm(*flips(q)) for q in qubits])


class SamplerProgram:
    """The request of the server-side sampler."""

    def __init__(self, text):
        request = json.loads(text, cls=RuntimeDecoder)
        self._pubs = [SamplerPub.coerce(tuple(pub)) for pub in request["pubs"]]
        (self.shots,) = {pub.shots for pub in self._pubs}
        self.circuits = [pub.circuit for pub in self._pubs]
        self.shapes = [pub.shape for pub in self._pubs]
        twirling = request["options"].get("twirling", {})
        fixed = twirling.get("num_randomizations"), twirling.get("shots_per_randomization")
        if twirling.get("enable_gates") and all(isinstance(count, int) for count in fixed):
            self.shots = fixed[0] * fixed[1]

    def bound(self, index):
        return list(self._pubs[index].parameter_values.bind_all(self.circuits[index]).flat)

    def reply(self, registers):
        results = []
        for pub, bits in zip(self._pubs, registers, strict=True):
            arrays = {name: BitArray.from_bool_array(b, "little") for name, b in bits.items()}
            metadata = {"circuit_metadata": pub.circuit.metadata}
            results.append(SamplerPubResult(DataBin(**arrays, shape=pub.shape), metadata))
        return json.dumps(PrimitiveResult(results, {"version": 2}), cls=RuntimeEncoder)


class ExecutorProgram:
    """The request of the client-side sampler."""

    def __init__(self, text):
        from qiskit_ibm_runtime.executor.executor import QUANTUM_PROGRAM_PARAMS_CONVERTERS

        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[json.loads(text)["schema_version"]]
        self._request = converter.model.model_validate_json(text)
        program, _ = converter.decoder(self._request)
        self._items, self.shots = program.items, program.shots
        self.circuits = [item.circuit for item in self._items]
        self.shapes = [item.shape for item in self._items]

    def bound(self, index):
        item = self._items[index]
        places = np.ndindex(item.shape)
        return [item.circuit.assign_parameters(self._values(item, place)) for place in places]

    def reply(self, registers):
        from ibm_quantum_schemas.common import CompressedTensorModel
        from ibm_quantum_schemas.executor.version_2_0.models import QuantumProgramResultModel

        sent = self._request.quantum_program
        packed = [{n: CompressedTensorModel.from_numpy(b) for n, b in r.items()} for r in registers]
        return QuantumProgramResultModel(
            data=[{"results": results, "metadata": {}} for results in packed],
            metadata={"chunk_timing": []},
            passthrough_data=sent.passthrough_data,
            semantic_role=sent.semantic_role,
        ).model_dump_json()

    @staticmethod
    def _values(item, place):
        if not hasattr(item, "samplex"):
            return item.circuit_arguments[place]
        item.samplex.finalize()
        inputs = item.samplex.inputs()
        if "parameter_values" in item.samplex_arguments:
            inputs.bind(parameter_values=item.samplex_arguments["parameter_values"][place[1:]])
        drawn = item.samplex.sample(inputs, num_randomizations=1, rng=place[0])
        return drawn["parameter_values"][0].astype(float)


@dataclass
class Job:
    program: SamplerProgram | ExecutorProgram
    size: int
    tags: list
    status: str
    reason: str | None = None
    reply: str | None = None

    @property
    def executions(self):
        return self.program.shots * sum(int(np.prod(shape)) for shape in self.program.shapes)


class StandIn:
    """Both the service and its HTTP client. ``backend`` is a real ``IBMBackend``.

    Attributes:
        submitted: The jobs, whose ids are ``job-0``, ``job-1`` and so on.
        status: What a new job starts as.
        refusals: HTTP status codes, one of which each new request gets until none are left.
        loses_replies: Whether the connection breaks after a job is accepted.
    """

    is_local = False

    def __init__(self, fake, status="Completed"):
        self.submitted, self.status = [], status
        self.refusals, self.loses_replies = [], False
        self._properties, self._rng = fake.properties(), np.random.default_rng(14)
        self.backend = IBMBackend(fake.configuration(), self, self)

    @property
    def executions(self):
        return sum(job.executions for job in self.submitted)

    def end_pending(self, status, reason=None):
        for job in self.submitted:
            if job.status in ("Queued", "Running"):
                job.status, job.reason = status, reason

    def _run(self, program_id, inputs, options=None, **_):
        if self.refusals:
            code = self.refusals.pop(0)
            try:
                raise RequestsApiError("The request was refused.", code)
            except RequestsApiError as error:
                raise IBMRuntimeError(f"Failed to run program: {error}") from None
        text = json.dumps(inputs, cls=RuntimeEncoder)
        program = {"sampler": SamplerProgram, "executor": ExecutorProgram}[program_id](text)
        for circuit in program.circuits:
            self._check_native(circuit)
        tags = (options or {}).get("job_tags") or []
        self.submitted.append(Job(program, len(text), tags, self.status))
        if self.loses_replies:
            raise ConnectionError("the connection was reset")
        return self.job(f"job-{len(self.submitted) - 1}")

    def job(self, job_id):
        kind = "sampler" if isinstance(self._job(job_id).program, SamplerProgram) else "executor"
        return RuntimeJobV2(self.backend, self, job_id, kind, self, version=2)

    def jobs(self, job_tags):
        tagged = [n for n, job in enumerate(self.submitted) if job_tags[0] in job.tags]
        return [self.job(f"job-{number}") for number in tagged]

    def backend_properties(self, *_, **__):
        return json.loads(json.dumps(self._properties.to_dict(), default=str))

    def job_get(self, job_id, **_):
        job = self._job(job_id)
        return {"state": {"status": job.status, "reason": job.reason}}

    def job_cancel(self, job_id):
        if self._job(job_id).status not in ("Queued", "Running"):
            raise RequestsApiError("The job has ended.", 409)
        self._job(job_id).status = "Cancelled"

    def job_results(self, job_id):
        job = self._job(job_id)
        if job.status == "Completed" and job.reply is None:
            pubs = range(len(job.program.circuits))
            job.reply = job.program.reply([self._sample(job.program, index) for index in pubs])
        return job.reply or ""

    def _job(self, job_id):
        return self.submitted[int(job_id.removeprefix("job-"))]

    def _check_native(self, circuit):
        for step in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
            if step.name not in ("barrier", "store"):
                assert self.backend.target.instruction_supported(step.name, qubits), step

    def _sample(self, program, index):
        """``bool[*shape, shot, bit]`` for each register."""
        circuit, bound = program.circuits[index], program.bound(index)
        seed = int(self._rng.integers(2**40))
        result = AerSimulator().run(bound, shots=program.shots, memory=True, seed_simulator=seed)
        memory = [[int(word, 16) for word in run.data.memory] for run in result.result().results]
        bits = np.array(memory)[..., None] >> np.arange(circuit.num_clbits) & 1
        for step in circuit.get_instructions("measure"):
            column = bits[..., circuit.find_bit(step.clbits[0]).index]
            chance = np.take(flips(circuit.find_bit(step.qubits[0]).index), column)
            column ^= self._rng.random(column.shape) < chance
        bits = bits.astype(bool).reshape(*program.shapes[index], *bits.shape[1:])
        return {
            register.name: bits[..., [circuit.find_bit(clbit).index for clbit in register]]
            for register in circuit.cregs
        }
