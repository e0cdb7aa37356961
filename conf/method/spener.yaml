# A hash-grid neural field with a denoised self-prior. The first six options are the paper's.
_target_: qct_torch.baselines.spener.spener
name: spener
epochs: 3000
lambda_prior: 2.5
levels: 5
features: 8  # a level
hidden_layers: 2
hidden_units: 64
base_resolution: 2  # vertices along the coarsest level
growth: 1.95
log2_table_size: 24  # a level with more vertices is hashed
first_epochs: 1000  # on the data alone, with FBP as the encoder's input
prior_epochs: 250  # then this many with each new denoised prior
first_rate: 5.0e-3  # Adam's learning rates in the two stages
prior_rate: 1.0e-3
denoiser: nl_means  # or tv, or bm3d
sigma: 0.01  # the noise that the denoiser assumes, in an image from 0 to 1
