"""The message format, sockets and keys between nodes and fusion."""
