"""What a wire front provides, and how its operations are looked up."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Generic, Literal, Protocol, TypeVar

from aiohttp import web

from .call import Call
from .errors import VendorError
from .signatures import url_signature_fields

Handler = TypeVar("Handler")
Level = Literal["service", "bucket", "object"]
Operation = Callable[[Call], Awaitable[web.StreamResponse]]


class Front(Protocol):
    async def serve(self, call: Call) -> web.StreamResponse: ...

    def error_reply(self, call: Call, error: VendorError) -> web.Response: ...


@dataclass(frozen=True)
class Route(Generic[Handler]):
    level: Level
    method: str
    subresource: str  # the parameter that selects this operation, if any
    handler: Handler
    parameters: str = ""  # the others it takes, separated by spaces
    manages_bucket: bool = False  # as opposed to a data operation


def find_route(call: Call, routes: Iterable[Route[Handler]], unknown_error: str) -> Route[Handler]:
    wire = call.wire
    level = "object" if wire.key else "bucket" if wire.bucket else "service"
    sent = wire.query.keys() - url_signature_fields(call.vendor.name)
    for route in routes:
        if (
            (route.level, route.method) == (level, wire.method)
            and (not route.subresource or route.subresource in sent)
            and sent <= {route.subresource, *route.parameters.split()}
        ):
            return route
    if sent:
        raise VendorError(unknown_error, f"No {wire.method} takes {', '.join(sorted(sent))}.")
    raise VendorError("MethodNotAllowed", f"{wire.method} is not allowed on this {level}.")
