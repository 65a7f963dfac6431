"""Inverse probability weighting: the sums, the estimates, and the fit of the scores."""
