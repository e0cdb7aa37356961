# A control: relax without the rounding. It gives no bits, so its runs are not QUBO runs.
defaults: [relax, _self_]
_target_: qct_torch.solvers.relax.Unrounded
name: unrounded
