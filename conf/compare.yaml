defaults:
  - _self_
  - case: paper
  - solver: anneal
  - trainer: default

# Names, or mappings such as {name: sart, iterations: 50}. A mapping may hold its row's `label`.
# `all` adds the methods that train on the scan itself.
# For a volume, this list and `all` leave out the methods that take only slices.
methods: [fbp, sart, cgn, sart_tv, tv_pdhg, qubo_paper, qubo]
tune: false  # true: each baseline gets its best setting for each case, against the truth
converged_tv: null  # show tv_converged beside tv_pdhg; null: for one slice, since a volume is slow
prior: null  # builtin, or a file from qct train: adds a row of qubo with it
volume: false  # true: a stack's slices are regularised together, as a cone's always are
truth: null  # with case=lodopab: its ground truth's HDF5 file or folder, for the observations given
metrics: []  # further scores, by their names in conf/metric or in a folder of your own
options: {}  # by method, as in options.qubo_paper.rounds=20

seed: 0  # for the noise and every method
out: null  # null: a new folder under outputs/
overwrite: false
