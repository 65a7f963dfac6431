# A table of users with a log of conversions, fitted scores, and benchmarks as they were exported.
inputs:
  units:
    path: data/users.csv
    columns: {unit: user_id, advertiser: account_id, observed: opted_in}
    propensity_model:
      numeric: [age]
      categorical: [device]
  conversions:
    path: data/log.csv
    columns: {unit: user_id, advertiser: account_id}
  benchmarks:
    - path: data/aem.xlsx # a column for each event
      source: aem
      noise: {laplace: {epsilon: 1.0, sensitivity: 10}}
    - path: data/insights.json # Meta Insights rows
events:
  aliases: {order: Purchase}
  prefer: [omni_] # where Meta's spellings of an event disagree
output:
  path: out
on_bad_rows: quarantine
