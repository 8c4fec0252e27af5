"""All that a fit chooses from its data: terms, instruments, priors, weights and penalties."""
