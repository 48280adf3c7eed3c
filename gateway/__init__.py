"""An S3 gateway for the native APIs of Tencent COS, Alibaba OSS and JD Cloud JSS."""
