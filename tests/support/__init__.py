"""Servers and clients that the tests share. Everything listens on loopback."""
