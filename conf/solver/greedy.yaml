# A control, coordinate descent: each pixel in turn takes its best level. No move ever raises the energy.
_target_: qct_torch.solvers.controls.Greedy
name: greedy
sweeps: 80  # visits to every pixel, as many as one read of anneal makes
warm_sweeps: 2  # for rounds that start near their answer, as method=qubo's do
