"""From circuits and shots to jobs, and from their results to bits."""
