"""The HTTP server: connections in, one flow each, one answer out."""
