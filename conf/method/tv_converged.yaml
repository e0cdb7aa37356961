# tv_pdhg, run until the image stops changing.
defaults:
  - tv_pdhg
  - _self_
name: tv_converged
iterations: 30000
tolerance: 2.0e-6
step_ratio: null
