# Filtered backprojection with the Ram-Lak filter.
_target_: qct_torch.baselines.fbp.fbp
name: fbp
