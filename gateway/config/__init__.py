"""The settings file: its schema, its reading and the keys that it names."""
