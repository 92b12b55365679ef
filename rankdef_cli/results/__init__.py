"""What is told about a run: the dump, the report, the plot and the inspection."""
