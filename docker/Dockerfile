# From the repository's root: docker build -f docker/Dockerfile -t lmedge:0.1.0 .
FROM python:3.11.14-slim-bookworm AS base

FROM base AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY cli/lmedge cli/lmedge
COPY config/lmedge_config config/lmedge_config
COPY lab/lmedge_lab lab/lmedge_lab
COPY predictors/lmedge_predictors predictors/lmedge_predictors
COPY proxy/lmedge_proxy proxy/lmedge_proxy
COPY router/lmedge_router router/lmedge_router
# The environment gets no pip of its own. Libraries' test suites are never imported.
RUN python -m venv --without-pip /opt/lmedge \
    && python -m pip --python /opt/lmedge/bin/python install --no-cache-dir --only-binary=:all: . \
    && find /opt/lmedge/lib -type d -name tests -prune -exec rm -r {} +

FROM base
# LightGBM's wheel needs the system's OpenMP.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/lmedge --shell /usr/sbin/nologin lmedge \
    && install -d -o 10001 -g 10001 /var/lib/lmedge
COPY --from=build /opt/lmedge /opt/lmedge
# LMEDGE_PORT beats the settings file, so the health check knows the port.
ENV PATH=/opt/lmedge/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    LMEDGE_HOST=0.0.0.0 \
    LMEDGE_PORT=11500 \
    LMEDGE_DATA_DIR=/var/lib/lmedge
# An lmedge.yaml that is mounted here is found without a flag.
WORKDIR /etc/lmedge
USER 10001:10001
VOLUME /var/lib/lmedge
EXPOSE 11500
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['LMEDGE_PORT']), timeout=4); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["lmedge"]
CMD ["serve"]
