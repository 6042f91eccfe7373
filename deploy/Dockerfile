# From the repository's root: docker build --file deploy/Dockerfile --tag keysweep .
ARG RUST_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin keysweep-server \
    && mv target/release/keysweep-server /keysweep-server \
    && rm -r target

FROM ${RUNTIME_IMAGE}
RUN install --directory --owner 999 --group 999 /data
COPY --from=build /keysweep-server /usr/local/bin/
COPY deploy/*.sh /usr/local/bin/
USER 999:999
WORKDIR /data
VOLUME /data
EXPOSE 6379 9121 16379
HEALTHCHECK --interval=5s --timeout=3s --start-period=1m CMD ["check-health.sh"]
ENTRYPOINT ["keysweep-server", "--bind", "*"]
