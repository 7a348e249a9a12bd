"""Everything that yields samples, behind one protocol."""
