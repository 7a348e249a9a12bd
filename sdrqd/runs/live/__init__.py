"""Runs over ZeroMQ, in real time."""
