"""Bases of terms that the user names, or gives as functions."""
