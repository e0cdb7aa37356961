"""One module for each `qct` command, and their launch by Hydra."""
