# Deep image prior with total variation: a U-Net that is fitted to the one scan.
_target_: qct_torch.baselines.dip.dip
name: dip
iterations: 1000
tv_weight: 1.0  # scales the total variation; 0 leaves it out
learning_rate: 4.0e-3
width: 16
scales: 4
