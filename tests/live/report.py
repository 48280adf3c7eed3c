"""What a run has found, as text for the user to send on."""

import json
import platform
import textwrap
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version

from gateway.config.schema import DIALECT_OPTIONS

_OUTCOMES = ("passed", "failed", "limit", "not applicable")
# Named one by one, so that a new setting stays out until somebody has judged it harmless.
_SHOWN_SETTINGS = {"dialect", "region", "endpoint", *DIALECT_OPTIONS} - {"appid", "cnames"}
_SHOWN_IN_LOG = 25


@dataclass
class Report:
    facts: dict[str, object]
    results: list = field(default_factory=list)
    stopped: str = ""  # why the tests did not run to their end
    left: list[str] = field(default_factory=list)

    @classmethod
    def about(cls, plan):
        backend = plan.backend
        return cls(
            {
                "time": datetime.now(UTC).isoformat(timespec="seconds"),
                "gateway": version("s3-dialect-gateway"),
                "python": f"{platform.python_version()} on {platform.system()}",
                "boto3": version("boto3"),
                **backend.model_dump(include=_SHOWN_SETTINGS, exclude_none=True),
                "records": backend.records.enabled and (backend.records.bucket or "in the bucket"),
                "credentials": backend.credentials.source if backend.credentials else "fixed",
                "proxy": bool(backend.proxy),
                "bucket": plan.bucket,
                "prefix": plan.prefix,
            }
        )

    def with_outcome(self, outcome):
        return [each for each in self.results if each.outcome == outcome]

    def summary(self):
        counts = Counter(each.outcome for each in self.results)
        tally = ", ".join(f"{name}: {counts[name]}" for name in _OUTCOMES).capitalize() + "."
        left = ["THE CLEAN-UP FAILED. Remove the objects, versions and uploads here:", *self.left]
        lines = [self.stopped, self.results and tally]
        return "\n".join(filter(None, lines + (left if self.left else ["Nothing is left."])))

    def as_text(self, log):
        """`log` is the gateway's."""
        entries = [json.loads(line) for line in log.splitlines() if line.startswith("{")]
        facts = "\n".join(f"{name}: {value}" for name, value in self.facts.items())
        sections = ["Report of make test-live", facts, self.summary()]
        for each in self.with_outcome("failed"):
            lines = [each.detail, "The gateway's log:", *_log_during(each, entries)]
            sections.append(f"FAILED {each.test}\n" + textwrap.indent("\n".join(lines), "  "))
        for outcome in ("limit", "not applicable", "passed"):
            rows = [(outcome, each.test, each.detail) for each in self.with_outcome(outcome)]
            sections.append("\n".join(": ".join(filter(None, row)) for row in rows))
        return "\n\n".join(filter(None, sections)) + "\n"


def _log_during(result, entries):
    def is_during(entry):
        # The log's times are cut to milliseconds, and a request is logged just after its answer.
        moment = datetime.fromisoformat(entry["time"]).timestamp()
        return result.start - 0.001 <= moment <= result.stop + 0.002

    def shown(entry):
        dull = ("level", "client", "remote", "backend", "bucket")
        fields = {name: value for name, value in entry.items() if value and name not in dull}
        return json.dumps(fields, ensure_ascii=False)

    return [shown(each) for each in entries if is_during(each)][-_SHOWN_IN_LOG:]
