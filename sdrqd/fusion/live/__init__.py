"""Fusion's side of the network: who may send, what they sent, and when to stop waiting for it."""
