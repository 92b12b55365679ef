"""What is told about a run: PSDs, turns, pictures, summaries, scores and the study."""
