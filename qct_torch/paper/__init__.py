"""The experiments of the paper, one a module, and the report on them."""
