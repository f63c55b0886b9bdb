"""A player's whole programs, written as if the network were perfect."""
