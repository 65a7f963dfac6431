"""The stages that work on the inputs, in Spark SQL: scan, align, and the checks of the pairing."""
