"""A history as a person can follow it."""

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import ReplicaSetup

_ASKED = (
    *(
        "source",
        "source_version",
        "version",
        "upload",
        "part_number",
        "span",
        "content",
        "stamp",
        "tags",
    ),
    *("acl", "encryption", "if_match", "create_only", "checksum", "in_batch"),
)
_IDS = ("id", "version", "source_version", "upload", "etag", "if_match", "rows", "parts")
_REPEATS_SHOWN, _RUNS_NAMED = 2, 10


def summary(tally, cpu_seconds):
    lines = [
        f"{tally.operations} operations in {tally.runs} runs, "
        f"{tally.operations / cpu_seconds:.0f} a CPU-second with the judge",
        f"{tally.faults.total()} faults of {len(tally.faults)} kinds",
        *(f"admitted {count:6} times: {race}" for race, count in tally.races.most_common()),
    ]
    for name, first in tally.first.items():
        runs = tally.found[name]
        lines.append(f"VIOLATED in {len(runs):5} runs, first in run {first.after_runs}: {name}")
        lines += [f"  also in {each!r}" for each in runs[1:_RUNS_NAMED]]
    return "\n".join(lines if tally.found else [*lines, "no violation"])


def _describe_setup(setup):
    usual = vars(ReplicaSetup())
    lines = [f"Set-up: {setup.name}"]
    for number, replica in enumerate(setup.replicas):
        if own := [
            f"{name}={value}" for name, value in vars(replica).items() if value != usual[name]
        ]:
            lines.append(f"  replica {number}: {' '.join(own)}")
    return "\n".join(lines)


def describe(history, finding):
    """All that bears on the finding's key until then. Reads that met no fault are left out."""
    culprit, names = finding.culprit, _Names()
    key = getattr(finding.request, "key", None) or getattr(culprit, "key", "")
    requests = [each for each in history.requests if _matters(history, each, key, finding)]
    labels, landed = {each.label for each in requests}, {each.call for each in history.landings}
    events = [(each.end, each, _answer) for each in requests]  # before a request of that moment
    events += [(each.start, each, _asking) for each in requests]
    events += [
        (call.arrived, call, _call)
        for call in history.calls
        if call is culprit or call.fault or (call.label in labels and _is_idle(call, landed))
    ]
    events += [
        (each.time, each, _landing)
        for each in history.landings
        if each.call.label in labels or each.key == key
    ]
    events += [
        (each.time, each, _other_landing)
        for each in (*history.part_landings, *history.bucket_landings)
        if each.call.label in labels and type(each) is type(culprit)
    ]
    events += [(line.time, line, _log_line) for line in history.log if line is culprit]
    until = max(finding.time, getattr(finding.request, "end", 0))
    lines, aftermath = [f"Broken rule: {finding.rule}", _describe_setup(history.setup)], 0
    for time, subject, text_of in sorted(events, key=lambda event: event[0]):
        aftermath = aftermath + 1 if getattr(subject, "is_in_aftermath", False) else 0
        if time <= until and aftermath <= _REPEATS_SHOWN:
            mark = "*" if subject is culprit and text_of is not _asking else " "
            lines.append(f"{mark}{time:8.3f}  {text_of(subject, names)}".rstrip())
    return "\n".join(lines)


def _matters(history, request, key, finding):
    if request is finding.request:
        return True
    has_fault = any(place.startswith(f"{request.label}/") for place in history.faults)
    if request.kind in (*h.READS, h.LIST, h.LIST_VERSIONS):
        return has_fault and (request.key == key or request.kind in h.READS)
    source = getattr(finding.request, "source", "")
    return has_fault or request.key in (key, key.partition("/")[0], source)


def _is_idle(call, landed):
    """It was meant to change the key or end the upload, and no landing will tell of it."""
    return call not in landed and call.kind in (*h.WRITES, h.MERGE, h.ABORT, h.DELETE_BUCKET)


class _Names:
    """Short names for ids and digests, in the order in which they appear."""

    def __init__(self):
        self._names = {}

    def fields(self, **values):
        shown = {name: self._short(name, value) for name, value in values.items() if value}
        return " ".join(
            name if value is True else f"{name}={value}" for name, value in shown.items()
        )

    def _short(self, name, value):
        if name == "content":
            return f"{self._name('bytes', value)}({value.size})"
        if name not in _IDS or value == h.NULL or isinstance(value, int):
            return value
        if not isinstance(value, str):
            items = value.values() if isinstance(value, dict) else value
            return f"[{' '.join(str(self._short(name, each)) for each in items)}]"
        return self._name("#", value)

    def _name(self, prefix, value):
        number = sum(each.startswith(prefix) for each in self._names.values()) + 1
        return self._names.setdefault(value, f"{prefix}{number}")


def _asking(request, names):
    fields = names.fields(**{name: getattr(request, name) for name in _ASKED})
    return f"{request.label} -> replica {request.replica}: {request.kind} {request.key} {fields}"


def _answer(request, names):
    told = {name: value for name, value in request.told.items() if value != h.NULL}
    return f"{request.label} <- {request.answer} {names.fields(**told)}"


def _call(call, names):
    return f"    {call.place}" + (f": FAULT {call.fault}" if call.fault else "")


def _landing(landing, names):
    def text_of(version):
        fields = version._asdict() | {"id": version.id.replace(h.NULL, ""), "acl": ""}
        public = " public" * (version.acl == h.PUBLIC)
        return f"{'' if version.content else 'delete marker '}{names.fields(**fields)}{public}"

    new = [each for each in landing.after if each not in landing.before]
    change = f"holds {text_of(new[-1])}" if new else "stays as it is"
    if not new and (gone := [each for each in landing.before if each not in landing.after]):
        change = f"loses {text_of(gone[-1])}"
    return f"    {landing.call.place} lands: {landing.key} {change}"


def _other_landing(landing, names):
    if isinstance(landing, h.BucketLanding):
        change = f"{landing.bucket} is {'there' if landing.exists else 'gone'}"
    else:
        held = names.fields(content=landing.content, etag=landing.etag)
        change = f"part {landing.number} holds {held}"
    return f"    {landing.call.place} lands: {change}"


def _log_line(line, names):
    return f"    log of {line.label or 'a gateway'}: {line.event} {line.details}"
