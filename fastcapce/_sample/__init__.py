"""The one place where user data is checked, named and turned into numeric columns."""
