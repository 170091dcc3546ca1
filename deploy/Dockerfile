# From the project's root: docker build -f deploy/Dockerfile -t qualm:0.2.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --workspace --bins

FROM debian:bookworm-slim
# For webhooks and Alertmanager over HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/qualm /src/target/release/qualm-agent /usr/local/bin/
RUN install -d -o 65532 -g 65532 /var/lib/qualm
ENV XDG_STATE_HOME=/var/lib/qualm
USER 65532:65532
EXPOSE 7465/udp 7465/tcp 7466 7467/udp
ENTRYPOINT ["qualm"]
CMD ["--help"]
