import copy
import pickle
from pathlib import Path

import pytest

from qiskit_cremst.exceptions import (
    BlindDirectionWarning,
    CalibrationWarning,
    Message,
    ObservableList,
    Remedy,
    warn,
)


def test_a_users_text_is_never_taken_for_a_remedy():
    message = Message("method='x' is gone. Use ", Remedy.argument("checkpoint", Path("a b;c")))
    assert message == "method='x' is gone. Use checkpoint='a b;c'"
    assert message.on_command_line() == "method='x' is gone. Use --checkpoint 'a b;c'"


@pytest.mark.parametrize("carry", [copy.deepcopy, lambda error: pickle.loads(pickle.dumps(error))])
def test_a_remedy_survives_wrapping_and_other_processes(carry):
    error = carry(ValueError(Message("Raise ", Remedy.argument("max_cluster_size", 3))))
    assert str(error) == "Raise max_cluster_size=3"
    assert Message("Failed. ", error).on_command_line() == "Failed. Raise --max-cluster-size 3"


def test_a_warning_knows_its_observables():
    with pytest.warns(BlindDirectionWarning, match=r"^1, 2, 3, 4, 5, 6 and 2 more$") as seen:
        warn(Message(ObservableList(range(1, 9))), BlindDirectionWarning)
    assert seen[0].message.observables == tuple(range(1, 9))
    assert Message(seen[0].message).on_command_line("abcdefghi").startswith("'b', 'c', ")
    assert CalibrationWarning("plain").observables == ()
