"""Benchmarks: the asv suite in `tracked`, and the reports that the docs show."""
