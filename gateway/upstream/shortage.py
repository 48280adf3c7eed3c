"""The gateway's own lack of memory, which must not be taken for a vendor's fault."""

import errno

from gateway import logs, metrics
from gateway.dialects.faults import Fault, VendorError


def is_out_of_memory(error: BaseException | None) -> bool:
    """A transport reports it as a broken connection, with the true cause behind that."""
    for _ in range(8):
        if error is None:
            break
        if isinstance(error, MemoryError) or getattr(error, "errno", 0) in (
            errno.ENOMEM,
            errno.ENOBUFS,
        ):
            return True
        error = error.__cause__ or error.__context__
    return False


def out_of_memory() -> VendorError:
    """A vendor call may have been cut short, so its outcome is in doubt as after any other cut."""
    metrics.requests_shed("out_of_memory").inc()
    logs.error("out_of_memory", action="lower limits.memory_mb, or give the process more")
    error = VendorError("SlowDown", "The gateway is short of memory. Try again.", fault=Fault.CUT)
    error.reported = True
    return error
