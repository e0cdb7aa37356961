"""The methods that QUBO reconstruction is compared with, one a file."""
