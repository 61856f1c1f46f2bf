"""The choices made for the user: sector, size, optimizer and when to stop."""
