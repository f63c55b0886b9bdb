"""The files that a deployment needs: compose files, units and credentials."""
