"""What a home believes about its devices and its markets, and the plans that follow from it."""
