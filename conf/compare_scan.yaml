# qct compare, for a measured scan. `views` are those to reconstruct from, and may be a count.
defaults:
  - _self_
  - scan: default
  - solver: anneal
  - trainer: default

methods: [fbp, sart, cgn, sart_tv, tv_pdhg, qubo]  # as in compare.yaml
tune: false  # true: each baseline gets its best setting, on half of the withheld views
converged_tv: false
prior: null
volume: false
options: {}
kernel: null  # as in reconstruct.yaml
backend: auto

seed: 0
out: null
overwrite: false
