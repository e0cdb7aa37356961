# Conjugate gradients on the normal equations.
_target_: qct_torch.baselines.cgn.cgn
name: cgn
iterations: 100
