"""The start image, the loop of rounds and its result."""
