# A sum of Gaussians fitted to the sinogram. The first four options are the paper's.
_target_: qct_torch.baselines.gaussian.gaussian
name: gaussian
points: 4000
iterations: 2000
lambda_tv: 0.05
lambda_dssim: 0.25
centre_rate: 1.0e-3  # Adam's learning rates
width_rate: 1.5e-2
amplitude_rate: 5.0e-3
rate_decay: 0.03  # the rates end at this fraction of their start
densify_every: 100  # iterations between pruning, cloning and splitting; null for never
max_points: null  # null: as many as `points`
