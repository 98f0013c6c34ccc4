"""A scan with a key: it follows inserts, updates and deletes, and keeps the matches that hold."""
