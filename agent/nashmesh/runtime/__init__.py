"""A player as a service on an event loop, and the launcher of a local run."""
