"""A run on stored tables: reading its inputs and its history, and writing what it computes."""
