"""Simulation studies. They run the same kernels as the pipeline, and need no Spark."""
