"""The QUBO methods, and what any method declares of itself."""
