"""Where an emitter is, from the levels that the sensors hear."""
