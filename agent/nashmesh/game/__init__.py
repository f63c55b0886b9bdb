"""What one player knows: its cost, local set, share of the constraints and samples."""
