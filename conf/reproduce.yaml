defaults:
  - _self_
  - solver: anneal
  - solver@timing.solver: neal
  - trainer: default

# all, or some of: sparse_view, timing, limited_angle, encoding, ablation, r_init, large
experiments: all
baselines: [fbp, sart, cgn, sart_tv, tv_pdhg, tv_converged, gaussian, spener]
options: {}  # by method, as in options.qubo_paper.rounds=20
size: 32
large_size: 72

seed: 0  # the first of the seeds
seeds: 10  # runs of the paper's method on each sparse-view case
variant_seeds: 3  # runs of each variant in the ablation and the r_init sweep
hybrid_seeds: 1  # runs of each case with solver=dwave_hybrid, which is paid for by the call
timing:
  calls: 1  # of timing.solver on each case. The paper makes 10, but one can take a minute

store: null  # finished cases. null: OUT/cases, or outputs/cases if no out= is given
out: null  # null: a new folder under outputs/
overwrite: false
