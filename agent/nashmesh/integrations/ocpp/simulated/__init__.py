"""The parts of `SimulatedCharger`."""
