import pytest

from qiskit_cremst.cli.observables import parse_observable


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("XIZ", [("ZX", [0, 2], 1)]),
        ("x12 z5", [("ZX", [5, 12], 1)]),
        ("Z_5*Y_7 I9", [("ZY", [5, 7], 1)]),
        ("-1.5e-3Z0Z1", [("ZZ", [0, 1], -0.0015)]),
        (" .5 * ZI\t+ -2 IX − Y3 ", [("Z", [1], 0.5), ("X", [0], -2), ("Y", [3], -1)]),
        ("(2e-20+1e-36j)*ZI + (-1e-20-0j) IX", [("Z", [1], 2e-20), ("X", [0], -1e-20)]),
        ("ZI - 1", [("Z", [1], 1), ("", [], -1)]),
        ("II - -2", [("", [], 1), ("", [], 2)]),
    ],
)
def test_spellings(text, terms):
    assert parse_observable(text).operator.to_sparse_list() == terms


@pytest.mark.parametrize(
    "text",
    [
        *("", "-", "Z0 +", "2 *", "*Z0", "Z 5", "ZZ XX", "ZZ0", "Z0 Z", "Z0 0.5", "Z0.5", "Z0,Z1"),
        *("ZZ\t-1.0", "Z0 Z1 +0.5", "ZZ (-1+0j)", "(1+0.1j) ZZ"),
        *("0,5 Z0", "1j Z0", "iZZ", "nan Z0", "1e999 Z0", "Z0 X0", "ZZ + Z", "Z100000", "=Z0"),
    ],
)
def test_what_could_be_misread_is_refused(text):
    with pytest.raises(ValueError, match=r"\. \w"):
        parse_observable(text)


def test_labels_keep_their_width_for_the_check_of_the_layout():
    assert parse_observable("ZZI + 0.5 XXI - 1").operator.num_qubits == 3
    assert parse_observable("Z0 Z2").operator.num_qubits > 3
