# Simulated bifurcation in pure torch.
_target_: qct_torch.solvers.bifurcation.Bifurcation
name: torch
steps: 200
warm_steps: 30  # for rounds that start near their answer, as method=qubo's do
depth: 2.0  # of the wells at the levels, in units of a pixel's own curvature
friction: 5.0  # over all steps, a particle's speed decays by exp(-friction)
