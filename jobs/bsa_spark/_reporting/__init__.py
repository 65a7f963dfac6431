"""What a run's results come to: the summary, the gate, their wording, and the HTML page."""
