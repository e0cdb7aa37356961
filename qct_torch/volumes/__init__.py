"""A measured scan's slices, in batches or slabs, from the plan to the files."""
