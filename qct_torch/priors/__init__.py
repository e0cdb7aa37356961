"""What each round knows of images beside the data."""
