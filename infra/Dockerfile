# The workers' images. Build from the repository's root:
#
#   docker build --file infra/Dockerfile --target worker .     for Flink, or any job server
#   docker build --file infra/Dockerfile --target dataflow .   for Dataflow: both launcher and worker

# A job's graph holds pickled code, so whoever submits it needs these two versions too.
ARG PYTHON=3.11
ARG BEAM=2.78.0

FROM apache/beam_python${PYTHON}_sdk:${BEAM} AS beam

# hadolint ignore=DL3007
FROM gcr.io/dataflow-templates-base/python311-template-launcher-base:latest AS launcher

FROM python:${PYTHON}-slim AS worker
ARG BEAM
COPY --from=beam /opt/apache/beam /opt/apache/beam

# Numba reuses a kernel only on the model of processor that it was compiled for, by default the builder's.
ARG PROCESSOR=generic
ENV NUMBA_CPU_NAME=${PROCESSOR} \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/opt/freqsketch/kernels \
    RUN_PYTHON_SDK_IN_DEFAULT_ENVIRONMENT=1

# A container may run as any user, who must be able to read the kernels.
RUN --mount=target=/context \
    cp -r /context /tmp/source \
    && pip install --no-cache-dir --constraint /context/constraints.txt /tmp/source "apache-beam==${BEAM}" \
    && rm -r /tmp/source \
    && python -m freqsketch.pipelines.warm_up \
    && chmod -R a+rX "${NUMBA_CACHE_DIR}"

# Where workers find the schema registry's user:password, such as a gs:// URL. Never the password itself.
ARG REGISTRY_AUTH_FILE=""
ENV FREQSKETCH_REGISTRY_AUTH_FILE=${REGISTRY_AUTH_FILE}

# Beam's boot writes each job's options to its working folder, and a container may run as any user.
WORKDIR /tmp
ENTRYPOINT ["/opt/apache/beam/boot"]

FROM worker AS dataflow
ARG BEAM
RUN --mount=target=/context \
    pip install --no-cache-dir --constraint /context/constraints.txt "apache-beam[gcp]==${BEAM}" \
    && pip check
COPY --from=launcher /opt/google/dataflow/python_template_launcher /opt/google/dataflow/python_template_launcher
COPY infra/dataflow/main.py /template/main.py
ENV FLEX_TEMPLATE_PYTHON_PY_FILE=/template/main.py
