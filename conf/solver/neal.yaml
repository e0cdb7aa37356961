# D-Wave's simulated annealer at the paper's settings.
_target_: qct_torch.solvers.sampler.neal_solver
name: neal
reads: 5
sweeps: 10000
