"""Hydra configs: every default of the library and the command line."""
