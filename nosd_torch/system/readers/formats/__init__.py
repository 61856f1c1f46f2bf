"""One module for each format of geometry, and what they share."""
