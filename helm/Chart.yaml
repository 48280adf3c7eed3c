apiVersion: v2
name: s3-gateway
description: An S3 gateway for the native APIs of Tencent COS, Alibaba OSS and JD Cloud JSS
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.25.0-0"
