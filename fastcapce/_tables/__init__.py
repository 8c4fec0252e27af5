"""From the user's tables and arrays to checked numeric rows."""
