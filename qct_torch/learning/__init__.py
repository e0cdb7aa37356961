"""Gradients and training: the QUBO layer, and Lightning's loops."""
