defaults:
  - _self_
  - case: paper
  - method: qubo
  - solver: anneal

seed: 0  # for the noise and the solver
out: null  # null: a new folder under outputs/
overwrite: false
