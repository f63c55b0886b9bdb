"""Clients, topics, a broker's address and credentials, and the private broker."""
