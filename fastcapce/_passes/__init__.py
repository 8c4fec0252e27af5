"""Passes: functions from a chunk of rows to sums that add."""
