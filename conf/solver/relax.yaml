# Relax the bits, descend and round: the default on a GPU, and for an operator without a sweep.
_target_: qct_torch.solvers.relax.Relax
name: relax
steps: 20  # each takes two products
warm_steps: 3  # for rounds that start near their answer, as method=qubo's do
reach: 0.65  # of the annealer's in such a round; the method's momentum is raised to this power
