"""Several methods on the same scans: tuned, scored and summarised."""
