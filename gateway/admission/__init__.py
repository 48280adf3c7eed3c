"""Who gets how much of one process: its requests, memory, connections and spool.

`policy` admits requests, by the one rule of `shares`. `memory` and `socket_buffers` say what a
request is charged, `account` what a connection is, and `connections` which of those makes room for
a new one. docs/limits.md says the same to operators.
"""
