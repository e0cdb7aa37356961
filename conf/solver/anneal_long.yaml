# anneal with ten times the patience, for hard rounds: see docs/hard-cases.md.
defaults:
  - anneal
  - _self_
name: anneal_long
sweeps: 800
warm_sweeps: 20
