"""Encodings, priors, balancing and the factored QUBO."""
