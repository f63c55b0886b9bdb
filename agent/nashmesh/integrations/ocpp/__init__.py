"""OCPP 1.6J: the node as the central system of its home's chargers.

`CentralSystem` admits the chargers and tells the planner of their cars. A `ChargePoint` speaks to
one of them, and a `ChargingSession` holds what is known of one connector, with no sockets or clock.

    the charger's messages ──► rpc, fields, clock, meter_values ──► session ──► the planner
                                   (plug, transactions, register, draw, waking)     │
    the node's calls ◄── calls ◄── set_up, limiter (profiles) ◄── session ◄── set-points

All that the node sends keeps to the standard. All that it reads may break it.

A charger gets a default profile of 0 A, and each set-point as a profile that usually ends within
three heartbeats. So it is the charger itself that stops when the node dies.
"""
