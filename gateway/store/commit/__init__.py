"""The protocol by which a key changes. Its rules are at the top of protocol.py."""
