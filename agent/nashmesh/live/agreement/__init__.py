"""Once a slot, players form a group, solve together, and agree on what each may draw."""
