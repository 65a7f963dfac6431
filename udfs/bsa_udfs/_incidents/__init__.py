"""The table `incidents`. Its rows are few, and are plain dicts until they are written."""
