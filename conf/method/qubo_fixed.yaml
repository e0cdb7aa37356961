# The paper's comparison: one global encoding of 0 to x_max, otherwise like qubo_paper.
_target_: qct_torch.methods.paper.qubo_fixed
name: qubo_fixed
rounds: 1  # further iterations renew only the regulariser's weights
bits: 4
x_max: 255.0
start_iterations: 200
mask: true
prior: true
epsilon: 0.3
lambda_data: 1.0
lambda_prior: 4.0
balance: true
percentile: 90.0
