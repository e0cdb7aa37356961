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

truth: null  # the images behind the sinograms: each slice is then scored against its own, from all views
metrics: []  # with truth, as in compare.yaml
data_range: null  # with truth: the peak of PSNR and SSIM; null takes each truth's own range
hounsfield: null  # with truth: the HU in one unit of its values, for a column of errors in HU

seed: 0
out: null
overwrite: false
