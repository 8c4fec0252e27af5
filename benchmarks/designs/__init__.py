"""Laws of data whose true effect is known."""
