"""Events for other programs, none of which may delay detection."""
