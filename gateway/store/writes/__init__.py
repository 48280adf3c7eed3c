"""Put, copy, delete, tags and ACLs. Each is one change to one key."""
