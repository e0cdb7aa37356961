_target_: qct_torch.baselines.sart_tv.sart_tv
name: sart_tv
iterations: 10  # each is a run of SART, then one TV denoising
sart_iterations: 20  # one view each
tv_weight: 0.005  # as a fraction of the image's largest value
tv_iterations: 50
