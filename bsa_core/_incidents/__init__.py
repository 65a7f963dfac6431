"""Finding the days on which IPW's ratio to the benchmark has changed, and following them."""
