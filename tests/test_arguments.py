import itertools
import math

import pytest

from qiskit_cremst.arguments import check_clusters, check_count, check_parameter_sets, check_qubits
from qiskit_cremst.limits import MAX_PARAMETER_SETS, MAX_QUBITS


@pytest.mark.parametrize("qubits", [range(10**9), range(10**30), itertools.count()])
def test_endless_qubits_are_refused(qubits):
    with pytest.raises(ValueError, match="limit of 2,000"):
        check_qubits(qubits)
    with pytest.raises(ValueError, match="limit of 2,000"):
        check_clusters([qubit] for qubit in qubits)


def test_the_limits_themselves_pass():
    assert len(check_qubits(range(MAX_QUBITS))) == MAX_QUBITS
    check_parameter_sets(MAX_PARAMETER_SETS)
    with pytest.raises(ValueError, match="100,001 parameter sets"):
        check_parameter_sets(MAX_PARAMETER_SETS + 1)


def test_a_mapping_from_bits_to_qubits_is_not_read_as_its_keys():
    with pytest.raises(TypeError, match="keys or values"):
        check_qubits({0: 7, 1: 5})
    assert check_qubits({0: 0, 1: 1}) == (0, 1)
    assert check_qubits({7: "a", 5: "b"}) == (7, 5)


@pytest.mark.parametrize("value", [0, 1.5, 10**400, math.inf, math.nan])
def test_a_count_out_of_range(value):
    with pytest.raises(ValueError, match="from 1 to 10"):
        check_count(value, "shots", most=10)
