"""Virtual Plutos that speak the iiod protocol."""
