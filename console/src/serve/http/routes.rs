//! What each path answers.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::{Body, Bytes, to_bytes};
use axum::extract::{self, Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use futures_util::stream::{Stream, StreamExt, unfold};
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::time::Span;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::timeout;
use tracing::{debug, info};

use super::access::{Refusal, Role};
use super::events;
use super::recording::RecordingPart;
use super::seats::{CLIENT_TIMEOUT, Seat};
use super::state::ServerState;
use crate::base::observer::Excerpt;
use crate::serve::limits::{FRAME_BYTES, MAX_REQUEST_BYTES};
use crate::serve::link::{self, Publisher, Query, Resend};
use crate::serve::metrics;

const LOG_TYPE: &str = "application/octet-stream";

type App = State<Arc<ServerState>>;
type Seated = Extension<Arc<Seat>>;
type Answer = Result<Response, Refusal>;
type Parameters<T> = Result<extract::Query<T>, extract::rejection::QueryRejection>;

pub fn router(state: &Arc<ServerState>) -> Router {
    let viewers = middleware::from_fn_with_state(Arc::clone(state), admit_viewer);
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/node", get(node))
        .route("/v1/fleet", get(|app| ask(app, Query::Fleet)))
        .route("/v1/review", get(|app| ask(app, Query::Review)))
        .route("/v1/recent", get(|app| ask(app, Query::Recent)))
        .route("/v1/ping", get(|app| ask(app, Query::Ping)))
        .route("/v1/recording", get(recording))
        .route("/v1/excerpt", get(excerpt))
        .route("/v1/events", get(event_stream))
        .route("/v1/link", get(link_stream))
        .route("/metrics", get(scrape))
        .route_layer(viewers)
        .route("/v1/commands", post(command))
        .route("/healthz", get(healthz))
        .fallback(async || {
            let advice = "no such path: try /v1/status, /v1/events, /metrics or /healthz";
            Refusal(StatusCode::NOT_FOUND, advice.into())
        })
        .layer(middleware::map_request(begin))
        .layer(middleware::map_response(finish))
        .with_state(Arc::clone(state))
}

fn bad_request(why: impl ToString) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, why.to_string())
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let needs_token = self.0 == StatusCode::UNAUTHORIZED;
        let challenge = needs_token.then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, Json(json!({ "error": self.1 }))).into_response()
    }
}

async fn begin(Extension(seat): Seated, request: Request) -> Request {
    seat.note_request();
    request
}

fn no_room(state: &ServerState) -> Refusal {
    state.observer.health().shed("http_connections", 1);
    let why = "too many streams are open: raise max_connections, or the limit on open files";
    Refusal(StatusCode::SERVICE_UNAVAILABLE, why.into())
}

/// Logs a refusal, and sees that no cache keeps an answer and no browser runs one as a page.
async fn finish(
    Extension(peer): Extension<SocketAddr>,
    uri: Uri,
    mut response: Response,
) -> Response {
    if !response.status().is_success() {
        debug!("refused {} to {peer}: {}", uri.path(), response.status());
    }
    for (name, value) in [
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        let value = HeaderValue::from_static(value);
        response.headers_mut().insert(name, value);
    }
    response
}

async fn admit_viewer(State(state): App, request: Request, next: Next) -> Answer {
    state.admit(request.headers(), Role::Viewer)?;
    Ok(next.run(request).await)
}

/// The observer may wait for its engine, so it is never called on the runtime's own threads.
async fn blocking<T: Send + 'static>(
    on_error: StatusCode,
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> Result<T, Refusal> {
    let done = tokio::task::spawn_blocking(work).await;
    done.unwrap_or_else(|panic| Err(panic.into()))
        .map_err(|error| Refusal(on_error, format!("{error:#}")))
}

async fn ask(State(state): App, query: Query) -> Answer {
    let on_error = match query {
        Query::Command { .. } => StatusCode::UNPROCESSABLE_ENTITY,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    };
    let content_type = match query {
        Query::Excerpt(_) => LOG_TYPE,
        _ => "application/json",
    };
    let body = blocking(on_error, move || link::answer(&*state.observer, query)).await?;
    Ok(([(header::CONTENT_TYPE, content_type)], body).into_response())
}

async fn excerpt(app: App, parameters: Parameters<Excerpt>) -> Answer {
    ask(app, Query::Excerpt(parsed(parameters)?)).await
}

async fn recording(State(state): App, parameters: Parameters<RecordingPart>) -> Answer {
    let part = parsed(parameters)?;
    let window = part.window().map_err(bad_request)?;
    let open = move || super::recording::body(&state.observer, &window, part.bytes);
    let body = blocking(StatusCode::SERVICE_UNAVAILABLE, open).await?;
    Ok(([(header::CONTENT_TYPE, LOG_TYPE)], body).into_response())
}

fn parsed<T>(parameters: Parameters<T>) -> Result<T, Refusal> {
    Ok(parameters.map_err(|why| bad_request(why.body_text()))?.0)
}

#[derive(Deserialize)]
struct StatusParameters {
    #[serde(default)]
    brief: bool,
}

async fn status(app: App, parameters: Parameters<StatusParameters>) -> Answer {
    let brief = parsed(parameters)?.brief;
    ask(app, Query::Status { brief }).await
}

#[derive(Deserialize)]
struct NodeParameters {
    name: Name,
    window: Option<Span>,
}

async fn node(app: App, parameters: Parameters<NodeParameters>) -> Answer {
    let NodeParameters { name, window } = parsed(parameters)?;
    let window = window.unwrap_or(Span::from_secs(60));
    ask(app, Query::Node { name, window }).await
}

#[derive(Deserialize)]
struct Resume {
    after: Option<String>,
}

async fn event_stream(
    State(state): App,
    Extension(seat): Seated,
    headers: HeaderMap,
    resume: Parameters<Resume>,
) -> Answer {
    if seat.is_spare() {
        return Err(no_room(&state));
    }
    let header = headers.get("last-event-id");
    let header = header.map(|id| String::from_utf8_lossy(id.as_bytes()).into_owned());
    let after = header.or(parsed(resume)?.after);
    let chunks = events::follow(Arc::clone(&state.observer), after.as_deref());
    Ok(stream(&state, headers, "text/event-stream", chunks))
}

#[derive(Deserialize)]
struct LinkParameters {
    from: Option<String>,
}

async fn link_stream(
    State(state): App,
    Extension(seat): Seated,
    headers: HeaderMap,
    parameters: Parameters<LinkParameters>,
) -> Answer {
    if !seat.keep_for_link() {
        return Err(no_room(&state));
    }
    let from = parsed(parameters)?.from.and_then(|from| from.parse().ok());
    let publisher = Publisher::new(Arc::clone(&state.observer), FRAME_BYTES, Resend { from });
    // An error ends the stream, and the hub comes back for the rest.
    let chunks = unfold(publisher, async |mut publisher| {
        Some((publisher.next().await.ok()?.concat().into(), publisher))
    });
    Ok(stream(&state, headers, "application/x-ndjson", chunks))
}

/// Ends when a reload withdraws the token that opened it.
fn stream(
    state: &ServerState,
    headers: HeaderMap,
    content_type: &'static str,
    chunks: impl Stream<Item = Bytes> + Send + 'static,
) -> Response {
    let mut reloadable = state.reloadable.subscribe();
    let withdrawn = async move {
        let refused = reloadable.wait_for(|now| now.access.admit(&headers, Role::Viewer).is_err());
        drop(refused.await);
    };
    let body = Body::from_stream(chunks.take_until(withdrawn).map(Ok::<_, Infallible>));
    ([(header::CONTENT_TYPE, content_type)], body).into_response()
}

/// The body of `POST /v1/commands`, whose fields are the JSON that clients send.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PostedCommand {
    pub command: Command,
    /// Whom the client says that it acts for. It is logged after what the server itself knows.
    #[serde(default)]
    pub origin: Option<String>,
}

async fn command(app: App, Extension(peer): Extension<SocketAddr>, request: Request) -> Answer {
    let holder = app.admit(request.headers(), Role::Operator)?;
    let too_large = "the body is over the limit of 16 KiB";
    let body = timeout(
        CLIENT_TIMEOUT,
        to_bytes(request.into_body(), MAX_REQUEST_BYTES),
    )
    .await
    .map_err(|_| Refusal(StatusCode::REQUEST_TIMEOUT, "the body took over 10s".into()))?
    .map_err(|_| Refusal(StatusCode::PAYLOAD_TOO_LARGE, too_large.into()))?;
    let PostedCommand { command, origin } = serde_json::from_slice(&body).map_err(bad_request)?;
    let sender = format!("{} at {peer}", holder.as_deref().unwrap_or("operator"));
    let origin = match origin {
        Some(claimed) => format!("{sender} for {claimed}"),
        None => sender,
    };
    info!("a command from {origin:.200}: {}", json!(command));
    ask(app, Query::Command { command, origin }).await
}

async fn scrape(State(state): App) -> Answer {
    let render = move || metrics::render(&*state.observer, &state.current().metrics);
    let text = blocking(StatusCode::SERVICE_UNAVAILABLE, render).await?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response())
}

async fn healthz(State(state): App) -> (StatusCode, &'static str) {
    let health = state.observer.health();
    if health.is_stuck() {
        (StatusCode::SERVICE_UNAVAILABLE, "stuck\n")
    } else if health.is_blind() {
        (StatusCode::SERVICE_UNAVAILABLE, "blind\n")
    } else {
        (StatusCode::OK, "ok\n")
    }
}
