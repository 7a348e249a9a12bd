"""The command line, a file a command. Heavy imports stay inside functions so that help is instant."""
