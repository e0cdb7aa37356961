# Our annealer on the factored QUBO.
_target_: qct_torch.solvers.anneal.Annealer
name: anneal
reads: 32
sweeps: 80
hot: 0.8  # temperatures, in units of the median energy of a one-level move
cold: 0.03
