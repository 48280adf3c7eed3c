"""Strict stand-ins for Tencent COS, Alibaba OSS and JD Cloud JSS.

They are the independent check on the gateway, so they share no code with it.
"""

from .app import Observer, create_app
from .folder import DataFolderError
from .settings import BEHAVIOURS, EmulatorSettings, TemporaryKey

__all__ = [
    "BEHAVIOURS",
    "DataFolderError",
    "EmulatorSettings",
    "Observer",
    "TemporaryKey",
    "create_app",
]
