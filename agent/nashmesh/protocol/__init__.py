"""What agents say to each other and when. No sockets, clock or disk."""
