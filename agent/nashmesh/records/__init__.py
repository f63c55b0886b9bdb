"""What nashmesh writes for others to read: statuses, results and histories. No disk."""
