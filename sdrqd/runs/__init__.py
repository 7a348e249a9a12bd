"""Whole runs: sources, fusion and outputs wired together."""
