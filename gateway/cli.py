"""The `s3-gateway` command.

Imports come late: SIGHUP must be held back first, and a server need not carry the other commands.
"""

import argparse
import signal
import sys
from collections.abc import Sequence
from pathlib import Path


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parse(argv)

    from gateway.config.document import ConfigError
    from gateway.server.lifecycle import ListenError

    try:
        return int(arguments.run(arguments))
    except (ConfigError, ListenError) as error:
        print(f"s3-gateway: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """For `serve`, leaves SIGHUP blocked: the kernel keeps it until there is a server."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    arguments = None
    try:
        arguments = _parser().parse_args(argv)
        return arguments
    finally:
        if not arguments or arguments.run is not _serve:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _parser() -> argparse.ArgumentParser:
    from importlib.metadata import version

    parser = argparse.ArgumentParser(
        prog="s3-gateway",
        description="An S3 gateway for Tencent COS, Alibaba OSS and JD Cloud JSS.",
    )
    parser.add_argument("--version", action="version", version=version("s3-dialect-gateway"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    serving = commands.add_parser("serve", help="run the gateway")
    serving.add_argument("--config", type=Path, required=True, metavar="FILE")
    serving.set_defaults(run=_serve)

    checking = commands.add_parser("check", help="check the settings and each backend")
    checking.add_argument("--config", type=Path, required=True, metavar="FILE")
    checking.add_argument(
        "--probe", metavar="BUCKET", help="also try writes in this bucket, under a scratch prefix"
    )
    checking.add_argument("--json", action="store_true", help="print the findings as JSON")
    checking.set_defaults(run=_check)

    demo = commands.add_parser("demo", help="run the gateway and three emulators on loopback")
    demo.add_argument("--once", action="store_true", help="exit after the self-test")
    demo.set_defaults(run=_demo)

    emulating = commands.add_parser("emulate", help="run one vendor emulator")
    add = emulating.add_argument
    add("vendor", choices=("cos", "oss", "jss"))
    add("--listen", type=_address, required=True, metavar="HOST:PORT")
    add("--data", type=Path, required=True, metavar="DIR")
    add("--access-key", required=True, metavar="K")
    add("--secret-key", required=True, metavar="S")
    add("--domain", metavar="D", help="buckets are <bucket>.<domain>; default <vendor>.test")
    add("--merge-seconds", type=float, default=0, metavar="N", help="how long Complete takes")
    add(
        "--listing-lag-seconds",
        type=float,
        default=2,
        metavar="N",
        help="how far behind listings are with --behaviour stale-listing",
    )
    add("--region", metavar="R")
    add("--appid", metavar="A", help="COS: refuse buckets with another APPID")
    add("--security-token", metavar="T", help="demand this token on every request")
    add("--cname", type=_cname, action="append", default=[], metavar="HOST=BUCKET")
    add("--behaviour", action="append", default=[], metavar="NAME", help="see docs/emulators.md")
    emulating.set_defaults(run=_emulate)
    return parser


def _address(text: str) -> tuple[str, int]:
    from gateway.config.values import parse_address

    try:
        return parse_address(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _cname(text: str) -> tuple[str, str]:
    host, _, bucket = text.partition("=")
    if not host or not bucket:
        raise argparse.ArgumentTypeError("must be HOST=BUCKET")
    return host.lower(), bucket


def _serve(arguments: argparse.Namespace) -> int:
    import asyncio

    from gateway import logs
    from gateway.server import standard_error
    from gateway.server.lifecycle import address_of, bind, serve_alone
    from gateway.server.process import prepare_process
    from gateway.server.settings import load_settings
    from gateway.server.workers import supervise
    from gateway.upstream.attach import log_fallback

    standard_error.guard()
    settings = load_settings(arguments.config)
    listener = bind(settings.listen)
    admin = bind(settings.admin_listen) if settings.admin_listen else None
    prepare_process(settings)
    logs.info(
        "listening",
        s3=str(address_of(listener)),
        admin=str(address_of(admin)) if admin else "",
        workers=settings.workers,
    )
    log_fallback()
    run = supervise if settings.workers > 1 else serve_alone
    asyncio.run(run(arguments.config, settings, listener, admin))
    return 0


def _check(arguments: argparse.Namespace) -> int:
    import asyncio

    from gateway.commands.check import run_check
    from gateway.server.settings import load_settings

    settings = load_settings(arguments.config)
    return asyncio.run(run_check(settings, arguments.probe, as_json=arguments.json))


def _demo(arguments: argparse.Namespace) -> int:
    import asyncio

    from gateway.commands.demo import run_demo
    from gateway.server import standard_error

    standard_error.guard()
    return asyncio.run(run_demo(once=arguments.once))


def _emulate(arguments: argparse.Namespace) -> int:
    import asyncio

    from gateway.commands.emulate import run_emulator
    from gateway.config.document import ConfigError
    from gateway.emulator import EmulatorSettings
    from gateway.server.lifecycle import bind

    same = ("vendor", "data", "access_key", "secret_key", "domain", "region", "appid")
    try:
        settings = EmulatorSettings(
            **{
                name: getattr(arguments, name)
                for name in (*same, "security_token", "merge_seconds", "listing_lag_seconds")
            },
            cnames=dict(arguments.cname),
            behaviours=set(arguments.behaviour),
        )
        asyncio.run(run_emulator(settings, bind(arguments.listen)))
    except (ValueError, OSError) as error:
        raise ConfigError(str(error)) from None
    return 0
