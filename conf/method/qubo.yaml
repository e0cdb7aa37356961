defaults:
  - qubo_paper
  - _self_
name: qubo
