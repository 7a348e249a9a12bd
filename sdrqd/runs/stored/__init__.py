"""Runs over stored data, in one process: recordings, synthetic sites and recorded runs."""
