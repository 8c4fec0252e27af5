"""What a fitted model keeps, and the questions that it answers."""
