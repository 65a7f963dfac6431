"""The configuration: its shape, its file, and its secrets. No Spark."""
