# From the repository's root: docker build --file deploy/Dockerfile --tag keysweep .
ARG RUST_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bins \
    && mv target/release/keysweep-server target/release/keysweep / \
    && rm -r target

FROM ${RUNTIME_IMAGE}
RUN install --directory --owner 999 --group 999 /data
COPY --from=build /keysweep-server /keysweep /usr/local/bin/
COPY deploy/*.sh /usr/local/bin/
USER 999:999
WORKDIR /data
VOLUME /data
EXPOSE 6379 9121 16379
HEALTHCHECK --interval=5s --timeout=3s --start-period=1m CMD ["check-health.sh"]
# A `bind` in a configuration file or in the options overrides this.
ENV KEYSWEEP_DEFAULT_BIND=*
ENTRYPOINT ["keysweep-server"]
