"""Studies that go through the job's own chain of passes, on generated data and without Spark."""
