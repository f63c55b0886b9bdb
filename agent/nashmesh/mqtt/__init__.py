"""Connections to an MQTT broker. Everything is sent at QoS 0, since `protocol` repairs loss.

`broker` checks an address and its credentials. `transport.Connection` stays connected to it, and
makes a new `client.Client` for each attempt (`connecting`): gmqtt if that is installed, or else
aiomqtt. `topics` spells the topic names, and `local_broker` starts the private broker of `run`.
"""
