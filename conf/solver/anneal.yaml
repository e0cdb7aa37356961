# Our annealer on the factored QUBO.
_target_: qct_torch.solvers.anneal.Annealer
name: anneal
reads: 32
sweeps: 80
hot: 0.8  # temperatures, in units of the median energy of a one-level move
cold: 0.03
# For rounds that start near their answer, as method=qubo's do: one read of so many sweeps.
warm_sweeps: 2  # the last is greedy
warm: 0.05  # the first one's temperature, in units of the mean energy of a one-level move
