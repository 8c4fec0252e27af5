"""The instruments A and the nuisance basis B."""
