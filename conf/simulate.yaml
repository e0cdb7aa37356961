defaults:
  - _self_
  - case: paper
  - method: qubo
  - solver: anneal
  - trainer: default

beside: null  # a method, or a list, to show in the figure too
seed: 0  # for the noise and the method
out: null  # null: a new folder under outputs/
overwrite: false
