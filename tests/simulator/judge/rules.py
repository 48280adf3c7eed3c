"""The ways in which a history can be wrong, and the races that the manual admits."""

from typing import NamedTuple

# Of changes to a key.
WRONG_CHANGE = "a key got bytes or attributes that the request did not ask for"
TWICE = "a request took effect twice"
OVERTAKEN = "a request that was over undid a later, acknowledged write"
BROKEN_CONDITION = "a write landed although its condition did not hold"
STALE_COPY = "a copy onto itself brought back what another write had replaced"
REFUSED_BUT_DONE = "a refused request took effect"
SENT_FOR_NOBODY = "a change was sent after its client had gone"
# Of answers.
FALSE_SUCCESS = "a success was reported that did not happen"
WRONG_RESULT = "a success named the wrong ETag, version id or checksum"
WRONG_READ = "a read returned what the key did not hold"
STALE_LISTING = "a listing missed an acknowledged write"
UNTRUE_ERROR = "an error was not true"
STILL_OPEN = "an unsigned read was served although its bucket had been closed for 5 s"
# Of recovery.
BLOCKED = "a key took no write in time after the faults had stopped"
NEEDLESS_ERROR = "a request failed although no fault or rival hindered it"
STILL_FAILING = "a request failed after the faults had stopped"
UNEXPECTED_ERROR = "a gateway logged an unexpected error"

DAMAGED_PUT = "a damaged streamed put replaced the older object"
DAMAGED_PART = "a damaged part was merged after its verdict was lost"
REMOVAL = "removing a damaged put hit a newer write"
SHARED_RECORD = "writes of identical bytes mixed up their metadata"
LATE_CALL = "under no lock, the call of a failed request landed on a newer write"
UNLOCKED_COPY = "without locks, a copy onto itself undid a write that it overlapped"
FORGOTTEN_COMPLETE = "the repeat of a Complete could not learn how its merge went"
UNLISTED = "a write was acknowledged after the wait for listings had failed"
LISTED_ALIKE = "an identical object of the same second passed for a write in listings"
LISTED_LATE = "an object was deleted before it was listed, and nobody waited for a barrier"
SPLIT_RECORDS = "replicas that keep records in different places disagreed about an upload"
EMPTY_AGAIN = "without locks, two Completes of an empty upload each put the object"
EMPTIED = "without locks, DeleteBucket removed the record of a put in flight"
UNFREED = "an abort that met a fault left its key blocked until the intent's deadline"
RULES_PUT_BACK = "without locks, putting back lifecycle rules undid a put with the same IDs"
RACES = (
    *(DAMAGED_PUT, DAMAGED_PART, REMOVAL, SHARED_RECORD, LATE_CALL, UNLOCKED_COPY),
    *(FORGOTTEN_COMPLETE, UNLISTED, LISTED_ALIKE, LISTED_LATE, SPLIT_RECORDS, EMPTY_AGAIN),
    *(EMPTIED, UNFREED, RULES_PUT_BACK),
)


class Finding(NamedTuple):
    """A violation, or an admitted race."""

    rule: str
    time: float
    culprit: object  # the landing, call, request or log line to point at
    request: object  # the one behind it, if there is one
