defaults:
  - _self_
  - case: paper
  - method: qubo
  - solver: anneal
  - trainer: default

seed: 0  # for the noise and the method
out: null  # null: a new folder under outputs/
overwrite: false
