"""Other libraries' projectors and geometries."""
