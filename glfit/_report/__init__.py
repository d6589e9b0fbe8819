"""What a user reads: the summary in four formats, plots and the HTML page."""
