"""The XML API that COS and OSS share; `cos` and `oss` hold what differs."""

from .cos import CosDialect
from .oss import OssDialect
from .routes import XmlFront

__all__ = ["CosDialect", "OssDialect", "XmlFront"]
