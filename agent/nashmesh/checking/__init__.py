"""All that sees the whole game. Nothing that an agent runs imports this."""
