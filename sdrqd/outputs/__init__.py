"""Where events and status go."""
