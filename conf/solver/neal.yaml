# D-Wave's simulated annealer at the paper's settings.
_target_: qct_torch.solvers.sampler.neal_solver
name: neal
reads: 5
sweeps: 10000
max_variables: null  # a larger round is solved in blocks of pixels
passes: 8  # over all blocks in a round; method=qubo needs and takes only one
encoding: binary  # or unary, one_hot or domain_wall
warm_start: false  # true: the first read starts from the round's guess
