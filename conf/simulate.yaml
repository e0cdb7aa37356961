defaults:
  - _self_
  - case: paper
  - method: qubo
  - solver: anneal
  - trainer: default

materials: null  # a count, air included, or a list of grey levels: also writes labels
prior: null  # builtin, or a file from qct train
volume: false  # true: a stack's slices are regularised together, as a cone's always are
beside: null  # a method, or a list, to show in the figure too
seed: 0  # for the noise and the method
out: null  # null: a new folder under outputs/
overwrite: false
