"""One versioned record of a model, in a saved file or in a pickle."""
