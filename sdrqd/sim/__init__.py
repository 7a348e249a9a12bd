"""The synthetic scene and the virtual Pluto."""
