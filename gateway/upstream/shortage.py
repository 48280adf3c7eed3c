"""The gateway's own lack of memory or files, which must not be taken for a vendor's fault."""

import errno
from typing import Literal

from gateway import logs, metrics
from gateway.dialects.faults import Fault, VendorError

Shortage = Literal["memory", "files"]

_BY_ERRNO: dict[object, Shortage] = {
    errno.ENOMEM: "memory",
    errno.ENOBUFS: "memory",
    errno.EMFILE: "files",
    errno.ENFILE: "files",
}


def shortage_behind(error: BaseException | None) -> Shortage | None:
    """A transport reports it as a broken connection, with the true cause behind that."""
    for _ in range(8):
        if error is None:
            break
        if isinstance(error, MemoryError):
            return "memory"
        if shortage := _BY_ERRNO.get(getattr(error, "errno", None)):
            return shortage
        error = error.__cause__ or error.__context__
    return None


def shortage_error(shortage: Shortage) -> VendorError:
    """A vendor call may have been cut short, so its outcome is in doubt as after any other cut."""
    metrics.requests_shed(f"out_of_{shortage}").inc()
    if shortage == "memory":
        logs.error("out_of_memory", action="lower limits.memory_mb, or give the process more")
    else:
        logs.error("out_of_files", action="lower limits.max_connections, or raise ulimit -n")
    message = f"The gateway is short of {shortage}. Try again."
    error = VendorError("SlowDown", message, fault=Fault.CUT)
    error.reported = True
    return error
