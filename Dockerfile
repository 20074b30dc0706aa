FROM rust:1.95-bookworm AS build
COPY --from=node:22-bookworm-slim /usr/local /usr/local/node
ENV PATH=/usr/local/node/bin:$PATH
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates tzdata \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 10001 talkburst \
    && install -d -o talkburst -m 0700 /site
COPY --from=build /source/target/release/talkburst /usr/local/bin/
USER talkburst
WORKDIR /site
VOLUME /site
ENTRYPOINT ["talkburst"]
CMD ["serve", "--config", "/site/talkburst.toml"]
