"""A whole run as a picture or a report."""
