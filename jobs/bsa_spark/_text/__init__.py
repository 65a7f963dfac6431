"""Text as people save it: encodings, names, numbers and dates. No Spark."""
