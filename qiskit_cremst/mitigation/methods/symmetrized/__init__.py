"""The symmetrized method: designed Pauli frames, reference circuits and matched filters."""
