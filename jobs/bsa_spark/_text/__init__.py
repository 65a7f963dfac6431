"""Text as people save it: encodings, names, numbers, dates, paths and secrets. No Spark."""
