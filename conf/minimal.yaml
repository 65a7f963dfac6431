# One row for each user and event, and one file of benchmarks.
inputs:
  observations:
    path: data/observations.parquet
  benchmarks:
    path: data/benchmarks.csv
output:
  path: out
