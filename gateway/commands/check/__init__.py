"""`s3-gateway check`: the settings tried against the real accounts. See docs/check.md."""

import io
from contextlib import redirect_stderr

from gateway.commands.check.access import AccessCheck
from gateway.commands.check.lock_store import check_lock_store
from gateway.commands.check.probe import run_probe
from gateway.commands.check.report import Finding, Report, Status
from gateway.config.schema import Settings
from gateway.store.buckets.catalog import Catalog


async def run_check(settings: Settings, probe_bucket: str | None, *, as_json: bool) -> int:
    """Prints what it finds and returns the exit code."""
    report = Report([Finding(Status.OK, "", "settings", "The settings are valid.")])
    catalog = Catalog(settings)
    try:
        # The log would only repeat, less plainly, the faults that the report explains.
        with redirect_stderr(io.StringIO()):
            if settings.locks:
                report.findings.append(await check_lock_store(settings.locks))
            access = AccessCheck(settings, catalog, probe_bucket)
            report.findings += await access.run()
            if probe_bucket in access.usable:
                report.probe = await run_probe(probe_bucket, catalog.bucket(probe_bucket))
            elif probe_bucket is not None:
                text = f"Not run, because of the problems that affect the bucket {probe_bucket}."
                report.findings.append(Finding(Status.PROBLEM, "", "probe", text))
    finally:
        await catalog.close()
    print(report.as_json() if as_json else report.as_text())
    return report.exit_code
