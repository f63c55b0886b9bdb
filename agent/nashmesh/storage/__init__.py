"""An agent's state folder and the checkpoint in it."""
