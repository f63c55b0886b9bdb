"""What drives the protocol: MQTT, checkpoints, processes and the simulated network."""
