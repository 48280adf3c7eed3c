"""One run: check the access, start a gateway, test through it, clean up and report."""

import asyncio
import io
import os
import signal
from contextlib import redirect_stderr, suppress

from gateway import logs
from gateway.commands.check import report as check
from gateway.commands.check.access import AccessCheck
from gateway.commands.check.diagnosis import diagnose
from gateway.commands.check.scratch import Scratch
from gateway.config.values import Address
from gateway.s3.errors import S3Error
from gateway.server.lifecycle import address_of, bind, serving_s3
from gateway.store.buckets.catalog import Catalog
from gateway.upstream.proxies import ProxyChoice
from tests.live.footprint import Footprint
from tests.live.redaction import Redactor
from tests.live.report import Report
from tests.live.suite import SuiteError, run_suite
from tests.support.needs import Circumstances, unmet_needs

PASSED, FAILED, CANNOT_START, SOMETHING_LEFT, INTERRUPTED = 0, 1, 2, 3, 130


class _Stop(Exception):
    """The tests cannot run, or cannot go on."""

    def __init__(self, text, status=CANNOT_START):
        super().__init__(text)
        self.status = status


async def run(plan, report_file, store, only):
    """Returns the exit status."""
    live, log = _Run(plan, store, only), io.StringIO()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:  # nohup
            asyncio.get_running_loop().add_signal_handler(number, live.interrupt)
    with redirect_stderr(log):
        logs.configure("json", "info")
        status = await live.carry_out()
    live.say(f"\n{live.report.summary()}")
    report_file.write_text(live.redact(live.report.as_text(log.getvalue())), encoding="utf-8")
    live.say(f"The report is in {report_file}.")
    return status


class _Run:
    def __init__(self, plan, store, only):
        self._plan, self._store, self._only = plan, store, only
        self.report, self.redact = Report.about(plan), Redactor()
        self._interrupted = asyncio.Event()
        self._footprint = None

    def say(self, text, end="\n"):
        # Ctrl-C also ends a `tee` behind this process, and the clean-up must outlive that.
        with suppress(OSError):
            os.write(1, (self.redact(text) + end).encode(errors="replace"))

    def interrupt(self):
        if self._interrupted.is_set():
            self.say("\nStill cleaning up. Ctrl-\\ quits at once, and leaves things behind.")
        else:
            self.say("\nStopping. Writes under way may end first, and then comes the clean-up.")
        self._interrupted.set()

    async def carry_out(self):
        catalog = Catalog(self._plan.settings)  # the gateway's own is closed before the clean-up
        self._watch(catalog)
        try:
            await self._unless_interrupted(self._check_access(catalog))
            await self._test(catalog.bucket(self._plan.bucket))
            status = FAILED if self.report.with_outcome("failed") else PASSED
        except _Stop as stop:
            self.report.stopped, status = str(stop), stop.status
        finally:
            await catalog.close()
        return SOMETHING_LEFT if self.report.left else status

    def _watch(self, catalog):
        """Every request to the vendor is signed first, so that is where to see them all."""
        [backend] = catalog.backends.values()
        sign = backend.dialect.sign

        def watched(call, credentials, now):
            self.redact.add_credentials(credentials)
            if self._footprint:
                self._footprint.note(call)
            return sign(call, credentials, now)

        backend.dialect.sign = watched
        self.redact.add_credentials(self._plan.client)
        self.redact.add_proxy(ProxyChoice(backend.settings, backend.dialect.scheme).url)

    async def _unless_interrupted(self, work):
        task, signalled = map(asyncio.create_task, (work, self._interrupted.wait()))
        await asyncio.wait((task, signalled), return_when=asyncio.FIRST_COMPLETED)
        task.cancel()
        signalled.cancel()
        with suppress(asyncio.CancelledError):
            return await task
        raise _Stop("Interrupted.", INTERRUPTED)

    async def _check_access(self, catalog):
        unrouted = self._plan.settings.model_copy(update={"buckets": {}})  # no other is tried
        access = AccessCheck(unrouted, catalog, self._plan.bucket)
        findings = await access.run()
        if self._plan.bucket not in access.usable:
            raise _Stop(f"{check.Report(findings).as_text()}\nNo test was run.")

    async def _test(self, bucket):
        self._footprint = Footprint(bucket, self._plan.prefix)
        self.say(f"Testing under {self._plan.prefix} in {bucket.name}.")
        try:
            versioning = await self._try_a_write(bucket)
            self.report.facts |= {"locks": bool(bucket.locks), "versioning": versioning or "never"}
            run = Circumstances(
                bool(bucket.locks), versioning, owns_account=False, may_use_extras=False
            )
            await self._test_through_a_gateway(unmet_needs(self._plan.backend, run))
        finally:
            self.say("\nCleaning up.")
            self.report.left = await self._footprint.remove()

    async def _try_a_write(self, bucket):
        """Under a retention rule, one empty object is enough to leave. Returns the versioning."""
        try:
            versioning = await bucket.versioning()
            await Scratch(bucket, self._plan.prefix).put("trial", b"")
        except S3Error as error:
            text, advice, _ = diagnose(error, bucket.backend, bucket.name)
            raise _Stop(f"No test was run, since a write has failed. {text} {advice}") from None
        if await self._footprint.remove():
            raise _Stop("No test was run, since what is written here cannot be removed.")
        return versioning

    async def _test_through_a_gateway(self, unmet):
        plan, listener = self._plan, bind(Address("127.0.0.1", 0))
        url = f"http://{address_of(listener)}"
        orders = {
            "login": [url, plan.client.access_key, plan.client.secret_key],
            "bucket": plan.bucket,
            "prefix": plan.prefix,
            "dialect": plan.backend.dialect,
            "unmet": unmet,
            "store": self._store,
        }
        async with serving_s3(plan.settings, listener, sweeps=False) as gateway:
            self._watch(gateway.front.service.catalog)
            try:
                await self._unless_interrupted(
                    run_suite(orders, self._only, plan.folder, self._note_result)
                )
            except SuiteError as error:
                raise _Stop(str(error)) from None

    def _note_result(self, result):
        self.report.results.append(result)
        if result.outcome == "failed":
            self.say(f"\nFAILED {result.test}")
        elif result.outcome != "not applicable":
            self.say(".", end="")
