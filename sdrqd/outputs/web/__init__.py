"""The live page, metrics and JSON routes of `--http`."""
