"""aiohttp's failures, as faults of a vendor call."""

import aiohttp
from aiohttp.http import HttpProcessingError

from gateway.dialects.faults import Fault, VendorError, fault_error
from gateway.upstream.shortage import is_out_of_memory, out_of_memory

# RuntimeError is how aiohttp reports a read from a connection that has just closed.
NETWORK_ERRORS = (
    aiohttp.ClientError,
    aiohttp.EofStream,
    HttpProcessingError,
    MemoryError,
    OSError,
    RuntimeError,
)


def network_error(error: BaseException) -> VendorError:
    if is_out_of_memory(error):
        return out_of_memory()
    cause = type(error).__name__  # aiohttp's messages quote URLs and headers
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return fault_error(Fault.TLS, getattr(error.certificate_error, "verify_message", cause))
    if isinstance(error, aiohttp.ClientSSLError):
        return fault_error(Fault.TLS, "the handshake failed")
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return fault_error(Fault.DNS, cause)
    if isinstance(error, aiohttp.ClientConnectorError):
        return fault_error(Fault.CONNECT, type(error.os_error).__name__)
    return fault_error(Fault.TIMEOUT if isinstance(error, TimeoutError) else Fault.CUT, cause)
