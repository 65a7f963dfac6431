"""The stages, in the order that data moves: sum, match, estimate, pair, infer."""
