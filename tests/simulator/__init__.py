"""Whole gateways and the real emulators in one thread, on a virtual clock, from one seed.

docs/fault-tests.md says how to use it.

machine/  what stands in for the operating system: time, chance, sockets, processes, the lock store
rig/      clients, the vendor and its faults, and the history. It also runs in real time
judge/    the rules that a history must keep
search/   the random and the systematic search, and what they have found
"""
