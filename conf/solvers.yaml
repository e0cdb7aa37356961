defaults:
  - _self_
  - case: paper
  - method: qubo

# Names, or mappings of a name and options. Added are greedy, blind, random and unrounded.
solvers: [anneal, anneal_long, relax, torch]
options: {}  # by solver, as in options.neal.sweeps=200
encodings: []  # all, or some of binary, unary, one_hot and domain_wall: each sampler runs in each
instances: [1, 10, last]  # the rounds of a greedy run that every solver gets, as far as it has them
repeats: 5  # calls with different seeds on each instance; a paid solver gets one
whole_runs: true  # each solver also drives a reconstruction
max_written: 4096  # variables; a larger instance is compared, but not written. 0 writes none

materials: null  # these three as in simulate.yaml
prior: null
volume: false
seed: 0
out: null
overwrite: false
