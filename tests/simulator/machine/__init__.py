"""What stands in for the operating system: time, chance, sockets, processes, the lock store."""
