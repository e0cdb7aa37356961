# Deep image prior with total variation: a U-Net that is fitted to the one scan.
_target_: qct_torch.baselines.dip.dip
name: dip
iterations: 1500
tv_weight: 1.0  # scales the total variation; 0 leaves it out
learning_rate: 3.0e-3
width: 32
scales: 4
