# From the top of the repository:
#   docker build -f deploy/docker/Dockerfile --target cpu -t partime:cpu .
#   docker build -f deploy/docker/Dockerfile --target cuda -t partime:cuda .
# Both hold the same programs; the second adds NVIDIA's libraries.

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /installed

FROM nvidia/cuda:12.8.1-cudnn-runtime-ubuntu24.04 AS cuda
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
