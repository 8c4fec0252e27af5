"""Reports of error and coverage."""
