"""The empirical Bayes model of the fleet, which decides small events and gives best totals."""
