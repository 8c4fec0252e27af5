"""From the user's tables to a model frame."""
