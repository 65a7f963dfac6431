"""Verdicts: which totals are wrong by enough to matter, among thousands."""
