import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qiskit_cremst.core.shots import ShotTable

BITS = np.random.default_rng(0).integers(2, size=(50, 43))
TABLE = ShotTable(np.packbits(BITS, axis=1, bitorder="little").T, None, np.array([0, 50]), 43)
SCATTERED = st.lists(st.integers(0, 42), max_size=32)
RUNS = st.builds(lambda first, n: range(first, first + n), st.integers(0, 11), st.integers(1, 32))


@given(SCATTERED | RUNS)
def test_an_outcome_has_its_first_column_least_significant(columns):
    expected = [sum(int(row[c]) << place for place, c in enumerate(columns)) for row in BITS]
    assert TABLE.outcomes(np.array(columns, int)).tolist() == expected
