# Algorithm 1 of Wang et al., as published. Values are grey levels from 0 to x_max.
_target_: qct_torch.methods.paper.qubo_paper
name: qubo_paper
rounds: 50  # iterations
bits: 2
x_max: 255.0
r_init: 5.0  # an interval's first half-width, and its half-width after a boundary hit
r_min: 1.0
shrink: 0.7
start_iterations: 200  # of SART, one view each
mask: true  # only pixels that are positive in the start image get bits
prior: true  # false leaves out the regularisation term
epsilon: 0.3
lambda_data: 1.0
lambda_prior: 4.0
balance: true
percentile: 90.0
