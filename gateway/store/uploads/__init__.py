"""Multipart uploads: their parts, and what is known about how they ended."""
