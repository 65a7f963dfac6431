# For a scheduler: spark-submit jobs/submit.py run conf/nightly.yaml --period 2026-01-31 --json
inputs:
  observations:
    table: ${BSA_SCHEMA}.observations
    check_duplicates: false # the warehouse guarantees it, so skip that check
  benchmarks:
    path: ${BSA_LANDING}/benchmarks*.csv
output:
  schema: ${BSA_SCHEMA}
on_bad_rows: quarantine
max_bad_share: 0.001
verdicts:
  windows: [1, 28] # a sudden break shows in a day, and a small steady bias in a month
gate:
  verdicts: new # a fault that is already known does not stop the job again
