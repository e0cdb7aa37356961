# A control that reads no energy. In method=qubo it takes one level downhill.
_target_: qct_torch.solvers.controls.Blind
name: blind
