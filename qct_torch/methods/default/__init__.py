"""The stages of `method=qubo`."""
