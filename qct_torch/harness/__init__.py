"""Running commands: metrics, figures, progress and the files of a run."""
