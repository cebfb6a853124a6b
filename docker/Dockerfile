# docker build -f docker/Dockerfile -t fracfp .
# BASE is a Debian or Ubuntu image whose python3 is 3.12 or newer.
ARG BASE=docker.io/library/debian:trixie-slim
FROM ${BASE}

# Forms are compiled as they are needed, so the compiler and the headers stay in the image.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /tmp/source/
COPY solver /tmp/source/solver
RUN python3 -m venv /opt/fracfp \
    && /opt/fracfp/bin/pip install --no-cache-dir -c /tmp/source/constraints.txt "/tmp/source[binary]" \
    && rm -rf /tmp/source

COPY docker/entrypoint.sh /opt/fracfp/
RUN groupadd --gid 20000 fracfp \
    && useradd --uid 20000 --gid 20000 --home-dir /tmp fracfp \
    && install -d -o fracfp -g fracfp /data \
    && install -d -m 1777 /var/cache/fracfp

# The entry point drops root for the owner of /data, and finds a cache that it can write to.
ENV PATH=/opt/fracfp/bin:$PATH
WORKDIR /data
ENTRYPOINT ["sh", "/opt/fracfp/entrypoint.sh"]
CMD ["--help"]
