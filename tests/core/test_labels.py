import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_cremst.core.labels import format_labels, parse_bases, parse_preparations
from qiskit_cremst.core.pauli import PREPARATION_LETTERS


def test_the_rightmost_letter_is_column_zero():
    assert parse_bases(["XYW"]).tolist() == [[5, 1, 0]]
    assert parse_preparations(["0+c"]).tolist() == [[8, 2, 0]]


def test_case_and_spaces_carry_no_meaning():
    assert parse_bases([" xy w"]).tolist() == [[5, 1, 0]]
    assert parse_preparations(["RLA"]).tolist() == [[6, 5, 4]]


@given(st.lists(st.text(PREPARATION_LETTERS, min_size=4, max_size=4), min_size=1))
def test_labels_survive_a_round_trip(labels):
    assert format_labels(parse_preparations(labels), PREPARATION_LETTERS) == tuple(labels)


@pytest.mark.parametrize(
    ("labels", "width", "error", "message"),
    [
        ("XY", None, TypeError, "not one string"),
        ([3], None, TypeError, "not 3"),
        ([], None, ValueError, "0 basis labels"),
        ([""], None, ValueError, "0 letters"),
        (["XY", "X"], None, ValueError, "'X' has 1 letters"),
        (["XY"], 3, ValueError, "there are 3 qubits"),
        (["XI"], None, ValueError, "letter 'I'.*measured in Z"),
        (["Xψ"], None, ValueError, "letter 'ψ'"),
    ],
)
def test_bad_labels_are_refused(labels, width, error, message):
    with pytest.raises(error, match=message):
        parse_bases(labels, width)
