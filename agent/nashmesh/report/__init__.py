"""Showing a run. It only reads statuses, and nothing that an agent runs imports it.

The statuses come from a broker (`observer`) or from a finished run's folder, and `overview` turns
them into one `Overview`. The terminal, the page (page/, served by `web`) and the CSV files
(`exports`) all show that. For a game of devices it holds a `summary` in an operator's words.
`figure` plots a comparison of algorithms.
"""
