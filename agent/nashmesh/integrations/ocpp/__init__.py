"""OCPP 1.6J: the node as the central system of its home's chargers.

`CentralSystem` admits the chargers and tells the planner of their cars. A `ChargePoint` speaks to
one of them, and a `ChargingSession` holds what is known of one connector, with no sockets or clock.

A charger gets a default profile of 0 A, and each set-point as a profile that ends within three
heartbeats. So it is the charger itself that stops when the node dies.
"""
