"""What a run writes down. The judge sees nothing else. All times are of one monotonic clock."""

from dataclasses import dataclass, field

PUT, COPY, COMPLETE, DELETE = WRITES = "put", "copy", "Complete", "delete"
GET, HEAD, LIST, GET_VERSION = READS = "get", "head", "list", "get a version"
CREATE, PART, LIST_PARTS, ABORT = "create an upload", "part", "list parts", "abort"
# Vendor calls have the kinds above, and these.
RECORD, OTHER = "change an object's record", "other"

# An operation's answer is one of these, or S3's error code.
OK, NO_ANSWER, CUT_SHORT = "ok", "no answer", "body cut short"
MISSING, UNMET, CONFLICT = "NoSuchKey", "PreconditionFailed", "ConditionalRequestConflict"

SERVER_ERRORS = ("InternalError", "ServiceUnavailable", "SlowDown")

PLAIN, VERSIONED, SUSPENDED, STAGED = "plain", "versioned", "suspended", "staged"
KILL, PAUSE, ETCD_RESTART = "gateway killed", "gateway paused", "etcd restarted"
HARNESS_PAUSE = "the test itself was not scheduled"

BUFFERED_BYTES = 64 * 1024  # a larger put is streamed


@dataclass(eq=False, slots=True)
class Operation:
    """One request, as it concerns one key. A client's retry is another operation."""

    kind: str
    start: float = 0
    end: float = 0  # when the client had its answer, or had gone
    answer: str = NO_ANSWER
    gateway: int = 0
    # What a write sent or a read returned. None where the request does not show it.
    content: str | None = None  # the MD5 of the bytes
    size: int | None = None
    stamp: str | None = None  # the metadata, which is different for each write, or empty
    etag: str = ""
    version: str = ""
    if_match: str = ""
    create_only: bool = False
    has_md5: bool = False
    keeps_metadata: bool = False  # a copy that takes its source's
    upload: str = ""
    resumed_part: str = ""  # the ETag that a Complete took from ListParts

    @property
    def is_conditional(self):
        return self.create_only or bool(self.if_match)


@dataclass(eq=False, slots=True)
class VendorCall:
    kind: str
    arrived: float = 0  # with its last byte
    ended: float = 0  # carried out, or dropped
    gateway: int = 0
    content: str = ""
    upload: str = ""
    fault: str = ""
    status: int = 0  # 0 if it was dropped
    damaged_to: str = ""  # the MD5 of what the vendor got instead
    is_answered: bool = False  # the vendor's own reply went to the gateway


@dataclass(slots=True)
class Outage:
    kind: str
    start: float
    end: float
    gateway: int | None = None  # None concerns both


@dataclass
class KeyHistory:
    name: str = "key"
    bucket_kind: str = PLAIN
    operations: list[Operation] = field(default_factory=list)
    calls: list[VendorCall] = field(default_factory=list)


@dataclass
class History:
    """Of one cloud."""

    has_locks: bool = False
    metadata_in_records: bool = False
    keys: dict[str, KeyHistory] = field(default_factory=dict)
    outages: list[Outage] = field(default_factory=list)


def describe(key, around, seconds=8):
    """The key's operations and vendor calls shortly before `around` ended, for a person."""
    lines = []
    for each in (*key.operations, *key.calls):
        is_call = isinstance(each, VendorCall)
        start, end = (each.arrived, each.ended) if is_call else (each.start, each.end)
        if is_call and each.kind in READS and not each.fault:
            continue
        facts = [
            f"{name}={str(value)[:10] if name in _DIGESTS else value}"
            for name in each.__slots__[3:]
            if (value := getattr(each, name)) and name != "gateway"
        ]
        text = f"{'    vendor ' * is_call}{each.kind} via {each.gateway}: {' '.join(facts)}"
        lines.append((start, end, "*" if each is around else " ", text))
    zero = around.arrived if isinstance(around, VendorCall) else around.end
    earlier = [line for line in sorted(lines) if line[0] <= zero]
    recent = [line for line in earlier[:-16] if line[1] > zero - seconds] + earlier[-16:]
    return "\n".join(
        f" {mark}{start - zero:8.3f} {end - zero:8.3f} {text}" for start, end, mark, text in recent
    )


_DIGESTS = ("content", "etag", "if_match", "upload", "version", "damaged_to", "resumed_part")
