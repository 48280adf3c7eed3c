"""The fault test for all writes. docs/fault-tests.md describes it."""
