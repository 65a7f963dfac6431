# For a scheduler: spark-submit jobs/submit.py run conf/nightly.yaml --period yesterday --json
inputs:
  observations:
    table: ${BSA_SCHEMA}.observations
  benchmarks:
    path: ${BSA_LANDING}/benchmarks*.csv # each night's export holds the last week
    copies: latest_file # where they overlap, the one with the latest name wins
    settles_after: 3 # days for which the platform may still revise its figures
    # scale: learn # if it counts more than your log. It hides a bias that all advertisers share
output:
  schema: ${BSA_SCHEMA}
time_zone: UTC # the ad account's, which decides what yesterday is
reread_days: 3 # the days before yesterday whose unit rows may still have changed
on_bad_rows: quarantine
max_bad_share: 0.001
verdicts:
  windows: [1, 28] # a sudden break shows in a day, and a small steady bias in a month
gate:
  incidents: true # one alert for each thing that breaks, and one if nothing could be tested
# acknowledged:
#   - {advertiser: "1001", event: Purchase, until: 2026-12-15, reason: The tag is being replaced}
