"""The service around a live node: its topics, its status and its journal."""
