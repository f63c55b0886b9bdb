"""Each kind of game: its game file, its player file, and the player that the latter describes."""
