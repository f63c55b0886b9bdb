"""The interior-point method as a player's program, in which all that is shared is a sum."""
