# Plug-and-play ADMM, with a denoiser in the place of a prior.
_target_: qct_torch.baselines.pnp.pnp
name: pnp
denoiser: tv  # nl_means or bm3d; in Python also any denoiser(x, sigma)
sigma: 0.08  # the noise that the denoiser assumes, in an image from 0 to 1
penalty: 0.1  # ADMM's, over a pixel's mean curvature in the misfit
iterations: 40
cg_iterations: 8  # in each fit to the data
