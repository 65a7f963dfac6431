"""The paper's E-values: its priors, posteriors and theorems, and the six methods."""
