"""What the commands share: evaluation, processes, figures and the files of a run."""
