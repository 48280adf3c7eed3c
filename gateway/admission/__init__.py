"""Who gets how much of one process: its requests, memory, connections and spool.

`policy` admits requests, by the one rule of `shares`. `memory` says what a request is charged, and
`connections` which connection makes room for a new one. docs/limits.md says the same to operators.
"""
