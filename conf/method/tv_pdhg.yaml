# Minimises 1/2 |Ax - y|^2 + weight * TV(x) for x >= 0, stopped early as in the paper.
_target_: qct_torch.baselines.tv_pdhg.tv_pdhg
name: tv_pdhg
iterations: 150
weight: 0.1  # the paper's, for exact data in grey levels and unit pixels
isotropic: false
x_max: null  # an upper bound on the image
tolerance: 0.0  # stop when 200 steps change the image by less than this fraction
step_ratio: 1.0  # primal over dual step; null sets it from the data, which converges sooner
