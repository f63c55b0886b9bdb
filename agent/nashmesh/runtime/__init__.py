"""What drives a player over a real broker: the event loop, its connection, and a single run.

`AgentConnection` connects, keeps the status topic and injects faults. `Service` drives a single
run's `Node` with it, and `nashmesh.live.io.service` does the same for live operation.
"""
