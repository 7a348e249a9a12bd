"""`--record`: a run's energies, settings and events on disk."""
