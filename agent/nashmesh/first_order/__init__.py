"""The paper's algorithms and their kin: set-up, iterations among neighbours, and stopping."""
