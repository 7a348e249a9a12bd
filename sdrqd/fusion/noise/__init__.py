"""The guarded noise model: learned from the past, and bounded from above."""
