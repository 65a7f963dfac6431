# Build from the project's root: docker build -f docker/Dockerfile -t bsa-evalue .
ARG SPARK_IMAGE=apache/spark:4.2.0
FROM ${SPARK_IMAGE}

USER root
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-venv \
    && rm -rf /var/lib/apt/lists/*
COPY . /opt/bsa
RUN PIP_NO_CACHE_DIR=1 /opt/bsa/docker/install.sh /opt/bsa /opt/venv "$SPARK_HOME/jars" \
    && rm -rf /root/.cache \
    && install -d -o 185 /data

# Spark's user has no home, and matplotlib wants one.
ENV HOME=/tmp \
    PATH=/opt/venv/bin:$PATH \
    PYSPARK_PYTHON=/opt/venv/bin/python \
    BSA_DELTA_JARS=/opt/spark/jars \
    SPARK_WORKER_DIR=/tmp/work
USER 185
WORKDIR /data
ENTRYPOINT ["/opt/bsa/docker/start.sh"]
