"""Other libraries' lazy tables, and running a job over their rows."""
