# For a scheduler: spark-submit jobs/submit.py run conf/nightly.yaml --period 2026-01-31 --json
inputs:
  observations:
    table: ${BSA_SCHEMA}.observations
    check_duplicates: false # the warehouse guarantees it, so skip that shuffle
  benchmarks:
    path: ${BSA_LANDING}/benchmarks*.csv
output:
  schema: ${BSA_SCHEMA}
on_bad_rows: quarantine
max_bad_share: 0.001
gate:
  evalue_lower: 2.5
