# From the top of the repository:
#   docker build -f deploy/docker/Dockerfile --target cpu -t partime:cpu .
#   docker build -f deploy/docker/Dockerfile --target cuda -t partime:cuda .
# Both hold the same programs; the second adds NVIDIA's libraries.

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /installed

FROM nvidia/cuda:12.8.1-cudnn-runtime-ubuntu24.04 AS cuda
# The base asks for a driver of CUDA 12.8, but any of CUDA 12 (525 or later) runs its libraries.
# Its forward-compatible driver would replace an older one, and works only on data-centre GPUs.
ENV NVIDIA_REQUIRE_CUDA="cuda>=12.0"
RUN rm -rf /usr/local/cuda/compat
RUN apt-get update && apt-get install -y --no-install-recommends ffmpeg && rm -rf /var/lib/apt/lists/*
COPY --from=build /installed/bin/ /usr/local/bin/
USER 65532:65532
EXPOSE 50551 8080
ENTRYPOINT ["partime-coordinator"]

FROM debian:bookworm-slim AS cpu
RUN apt-get update && apt-get install -y --no-install-recommends ffmpeg && rm -rf /var/lib/apt/lists/*
COPY --from=build /installed/bin/ /usr/local/bin/
USER 65532:65532
EXPOSE 50551 8080
ENTRYPOINT ["partime-coordinator"]
