ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY gateway gateway
RUN python -m venv /opt/s3-gateway \
    && /opt/s3-gateway/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM ${BASE_IMAGE}
COPY --from=build /opt/s3-gateway /opt/s3-gateway
ENV PATH=/opt/s3-gateway/bin:$PATH
# A number, because Kubernetes cannot check runAsNonRoot against a name.
USER 65532:65532
EXPOSE 9000 9090
ENTRYPOINT ["s3-gateway"]
CMD ["serve", "--config", "/etc/s3-gateway/gateway.yaml"]
