# FBP and a U-Net. A model of your own is a file like this: a module that is called as model(y, A).
_target_: qct_torch.baselines.unet.FbpUnet
name: unet
width: 32  # channels at full resolution; they double at each scale, up to four times as many
scales: 4
filter: hann
