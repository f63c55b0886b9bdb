"""Whole games in one process: in lockstep, or on a faulty network in virtual time."""
