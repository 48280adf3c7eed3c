"""Listings as clients see them, and the wait for listings that lag."""
