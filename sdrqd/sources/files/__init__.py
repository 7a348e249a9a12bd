"""Recordings, one format a file, all read in constant memory."""
