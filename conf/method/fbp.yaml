# Filtered backprojection.
_target_: qct_torch.baselines.fbp.fbp
name: fbp
filter: ramp  # or, each smoother than the last: shepp_logan, cosine, hann
