"""The loop of rounds, the QUBO methods and their result."""
