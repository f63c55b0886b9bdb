"""Game files and player files: reading, checking and splitting them."""
