"""From what a caller passes to a result: checks, the memory plan, truncation and the fit."""
