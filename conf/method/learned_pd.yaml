# The network that qct train model=learned_pd wrote.
_target_: qct_torch.learning.models.learned_pd
name: learned_pd
checkpoint: null  # its model.pt
