"""IQ from around each alarm."""
