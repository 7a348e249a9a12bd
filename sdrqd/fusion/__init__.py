"""From energies to events: alignment, noise tracking, detection and the event life cycle."""
