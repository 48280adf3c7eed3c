"""Clients, the vendor and its faults, and the history. It runs in virtual or in real time."""
