"""What a device cannot run is refused before any shot, by a preview as by a run."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RZZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerV2

from qiskit_cremst import MitigatedEstimator
from qiskit_cremst.exceptions import CircuitWarning
from qiskit_cremst.execution.devices import abilities
from qiskit_cremst.execution.devices.abilities import Abilities, broadcast_cost
from qiskit_cremst.execution.devices.device import Device
from qiskit_cremst.execution.devices.options import is_client_side

from .entry_points import MANILA, Planning
from .stand_in import StandIn

pytestmark = pytest.mark.usefixtures("temporary_root")

# Plans say that they leave steering bits uncorrected.
pytestmark = pytest.mark.filterwarnings("ignore:A plan leaves")


def steered(rounds=1, bits=2, name="c"):
    circuit = QuantumCircuit(QuantumRegister(5), ClassicalRegister(bits, name))
    for _ in range(rounds):
        circuit.measure(0, 0)
        with circuit.if_test((circuit.clbits[0], 1)):
            circuit.x(1)
    return circuit


def with_block(opening, inside=lambda circuit: circuit.x(1), bits=2):
    circuit = steered(bits=bits)
    with opening(circuit):
        inside(circuit)
    return circuit


def condition(circuit):
    return circuit.if_test((circuit.clbits[0], 0))


def nest(circuit):
    with condition(circuit):
        circuit.x(2)


def switched():
    circuit = steered()
    with circuit.switch(circuit.cregs[0]) as case, case(1):
        circuit.x(1)
    return circuit


def stored():
    circuit = QuantumCircuit(5, 1)
    circuit.store(circuit.clbits[0], expr.lift(True))
    return circuit


def stretched():
    circuit = QuantumCircuit(5)
    circuit.delay(circuit.add_stretch("wait"), 0)
    return circuit


def refused(cause, service, circuit, *values, options=None):
    estimator = MitigatedEstimator(SamplerV2(service.backend, options))
    for action in (estimator.preview, estimator.run):
        with pytest.raises(ValueError, match=cause):
            action([(QuantumCircuit(5), "IIIZI"), (circuit, "IIIZI", *values)])
    assert not service.submitted


BEYOND_IBM = {
    "a for loop": lambda: with_block(lambda c: c.for_loop(range(2))),
    "a while loop": lambda: with_block(lambda c: c.while_loop((c.clbits[0], 1))),
    "a switch": switched,
    "a nested condition": lambda: with_block(condition, nest),
    "a measure under": lambda: with_block(condition, lambda c: c.measure(1, 1)),
    "a reset under": lambda: with_block(condition, lambda c: c.reset(1)),
    "operand of 33 bits": lambda: with_block(lambda c: c.if_test((c.cregs[0], 1)), bits=33),
    "operand of 40 bits": lambda: with_block(
        lambda c: c.if_test(expr.logic_not(expr.equal(c.cregs[0], 1))), bits=40
    ),
    "arithmetic": lambda: with_block(lambda c: c.if_test(expr.equal(expr.add(c.cregs[0], 1), 2))),
    "2,401 broadcasts": lambda: steered(2401),
    "called 'values'": lambda: steered(name="values"),
    "called 'lambda'": lambda: steered(name="lambda"),
}


@pytest.mark.parametrize("cause", BEYOND_IBM)
def test_what_ibm_cannot_run_is_refused(cause):
    refused(cause, StandIn(MANILA), BEYOND_IBM[cause]())


def test_what_ibm_can_run_is_taken():
    circuit = with_block(lambda c: c.if_test((c.cregs[0], 1)), bits=32)
    circuit.add_register(wide := ClassicalRegister(40))
    circuit.measure(2, wide[39])
    with circuit.if_test(expr.bit_xor(wide[39], circuit.clbits[0])):
        circuit.x(1)
    assert Planning(StandIn(MANILA).backend, circuit).preview().jobs == 1


def test_a_fake_device_runs_what_its_real_one_cannot_and_says_so():
    with pytest.warns(CircuitWarning, match="real device cannot run a nested"):
        Planning(MANILA, with_block(condition, nest)).preview()


def test_a_device_tells_what_it_runs(monkeypatch):
    assert Device(AerSimulator()).abilities == Abilities()
    ibm = Device(MANILA).abilities
    assert (ibm.conditions, ibm.switch, ibm.operand_bits) == (True, False, 32)
    with pytest.raises(ValueError, match="cannot run a condition"):
        Planning(GenericBackendV2(5), steered()).preview()
    monkeypatch.setattr(abilities, "version", lambda _: "0.46.1")
    refused("a store", StandIn(MANILA), stored())
    monkeypatch.setattr(abilities, "version", lambda _: "0.47.0")
    assert Device(MANILA).abilities.store


def test_a_result_is_broadcast_once():
    assert broadcast_cost(with_block(condition)) == 1
    assert broadcast_cost(with_block(lambda c: c.if_test((c.cregs[0], 1)))) == 1
    wide = QuantumCircuit(1, 60)
    wide.measure(0, 0)
    with wide.if_test((wide.cregs[0], 0)):
        wide.x(0)
    assert broadcast_cost(wide) == pytest.approx(2400 / 300)


def test_the_circuits_of_a_twirl_keep_to_the_broadcasts_of_a_job():
    service = StandIn(MANILA, "Queued")
    MitigatedEstimator(service.backend, progress=False).run([(steered(160), "IIIZI")])
    costs = [sum(map(broadcast_cost, job.program.circuits)) for job in service.submitted]
    assert 160 < max(costs) <= 2400 < sum(costs)


def test_circuits_share_a_job_only_while_the_controllers_hold_them(monkeypatch):
    estimator = MitigatedEstimator(StandIn(MANILA).backend, default_shots=2000, feed_forward=False)
    assert estimator.preview([(steered(700), "IIIZI") for _ in "ab"]).jobs == 1
    assert estimator.preview([(steered(1300), "IIIZI") for _ in "ab"]).jobs == 2
    monkeypatch.setattr(abilities, "_JOB_INSTRUCTIONS", 1000)
    circuit = QuantumCircuit(5)
    circuit.sx([0] * 200)
    work = Planning(backend := StandIn(MANILA).backend, circuit).preview()
    assert work.jobs >= work.circuits / 2 > 1
    circuit.sx([0] * 300)
    with pytest.raises(ValueError, match="1,000 control instructions"):
        Planning(backend, circuit).preview()


@pytest.mark.parametrize(("part", "make"), [("control flow", steered), ("a stretch", stretched)])
def test_options_that_do_not_go_with_a_circuit_are_refused(part, make):
    service = StandIn(MANILA)
    decoupled = {"dynamical_decoupling": {"enable": True}}
    refused(f"{part}.*dynamical_decoupling.enable = False", service, make(), options=decoupled)
    if is_client_side(SamplerV2(service.backend)):
        twirled = {"twirling": {"enable_gates": True}}
        refused(f"{part}.*enable_gates = False", service, make(), options=twirled)


def test_a_fractional_angle_must_be_in_range_at_every_set_of_values():
    service, angle = StandIn(MANILA, "Queued"), Parameter("θ")
    service.backend.target.add_instruction(RZZGate(Parameter("a")), {(0, 1): None})
    circuit = QuantumCircuit(5)
    circuit.rzz(2 * angle, 0, 1)
    refused("an rzz by 1.6", service, circuit, [[0.3], [0.8]])
    refused("an rzz by -0.2", service, circuit.assign_parameters([-0.1]))
    refused(
        "an rzz.*enable_gates",
        service,
        circuit,
        [0.3],
        options={"twirling": {"enable_gates": True}},
    )
    estimator = MitigatedEstimator(service.backend)
    estimator.run([(circuit, "IIIZI", [[0], [np.pi / 4]])])
    assert len(service.submitted) == 1
