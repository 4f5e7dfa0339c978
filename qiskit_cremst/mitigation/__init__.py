"""From observables to plans, and from measured data to mitigated values."""
