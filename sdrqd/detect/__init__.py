"""The paper's detector, on arrays."""
