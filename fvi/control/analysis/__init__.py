"""What a discrete control shows: its residuals, its feedback, and why there may be none."""
