"""One player's arithmetic in the interior-point method. docs/mathematics.md has the method."""
