_target_: qct_torch.baselines.sart.sart
name: sart
iterations: 200  # one view each, as in ASTRA
nonnegative: true
