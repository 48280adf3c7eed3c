"""Multipart uploads, from Create to Complete. docs/complete.md states the guarantees."""
