# Estimates made elsewhere, and an expert's prior for the paper's method.
inputs:
  estimates:
    path: data/estimates.csv
  benchmarks:
    path: data/benchmarks.csv
output:
  path: out
analysis:
  methods: [direct, subjective]
  inference: simulation
  prior:
    location: 0
    nu: 10
    sources: [a, b]
    psi: [[0.025, 0.004], [0.004, 0.025]]
