# Any network that qct train wrote, such as a model of your own.
_target_: qct_torch.learning.models.trained
name: trained
checkpoint: null  # its model.pt
