# Our annealer on the factored QUBO.
_target_: qct_torch.solvers.anneal.Annealer
name: anneal
reads: 32
sweeps: 100
hot: 1.0  # temperatures, in units of the median energy of a one-level move
cold: 0.02
