"""An S3 gateway for the native APIs of Tencent COS, Alibaba OSS and JD Cloud JSS.

The public Python surface is `gateway.cli.main` and the names in `gateway.emulator.__all__`.
Everything else may change between releases.
"""
