"""The methods: what to measure for some observables, and their values from the shots."""
