# docker build -f docker/Dockerfile -t fracfp .
# BASE is a Debian or Ubuntu image. MICROMAMBA is an image that holds /bin/micromamba.
ARG BASE=docker.io/library/debian:trixie-slim
ARG MICROMAMBA=docker.io/mambaorg/micromamba:2
FROM ${MICROMAMBA} AS micromamba
FROM ${BASE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*

# The environment holds conda-forge's DOLFINx, and the compiler that forms need at run time.
COPY --from=micromamba /bin/micromamba /usr/local/bin/
COPY . /tmp/source/
RUN MAMBA_ROOT_PREFIX=/tmp/mamba sh /tmp/source/scripts/conda_environment.sh micromamba /opt/fracfp \
    && /opt/fracfp/bin/python -m pip install --no-cache-dir -c /opt/fracfp/constraints.txt /tmp/source \
    && cp /tmp/source/docker/entrypoint.sh /opt/fracfp/ \
    && rm -rf /tmp/source /tmp/mamba /root/.cache \
    && groupadd --gid 20000 fracfp \
    && useradd --uid 20000 --gid 20000 --home-dir /tmp fracfp \
    && install -d -o fracfp -g fracfp /data \
    && install -d -m 1777 /var/cache/fracfp

# The entry point drops root for the owner of /data, and finds a cache that it can write to.
ENV PATH=/opt/fracfp/bin:$PATH
WORKDIR /data
ENTRYPOINT ["sh", "/opt/fracfp/entrypoint.sh"]
CMD ["--help"]
