"""What all solvers share. A solver is a player's program, written for a perfect network."""
