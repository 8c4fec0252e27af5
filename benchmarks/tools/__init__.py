"""What the reports share, and the checks of one commit against another."""
