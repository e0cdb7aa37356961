# The mean absolute error, in the image's unit. A metric of your own is a file like this one.
_target_: qct_torch.reports.metrics.mae
name: mae
