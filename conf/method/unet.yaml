# The network that qct train model=unet wrote.
_target_: qct_torch.learning.models.unet
name: unet
checkpoint: null  # its model.pt
