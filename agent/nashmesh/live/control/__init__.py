"""At each heartbeat: what a home may draw, what it does draw, and which device gets it."""
