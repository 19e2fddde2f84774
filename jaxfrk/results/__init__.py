"""What users hold: predictions, draws, scores and the summary."""
