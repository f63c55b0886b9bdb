"""Judges and explorers of live operation, around the simulator that nashmesh ships."""
