"""Find a scanner's flaws in its own scan, and take them out of the rays."""
