# A control that returns random bits.
_target_: qct_torch.solvers.controls.RandomBits
name: random
