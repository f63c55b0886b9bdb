"""Planning every period for good. It has no sockets, clock or disk: those are inputs."""
