"""Solvers: bits from a QUBO."""
