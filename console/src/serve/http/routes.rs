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
use qualm_common::time::Span;
use serde::Deserialize;
use serde_json::json;
use tokio::time::timeout;
use tracing::{debug, info};

use super::access::{ErrorAnswer, Role};
use super::body::streamed;
use super::command::{CommandAnswer, PostedCommand};
use super::events;
use super::rate::Purpose;
use super::recording::RecordingPart;
use super::seats::{CLIENT_TIMEOUT, Seat};
use super::state::ServerState;
use crate::base::command_outcome::CommandOutcome;
use crate::base::recorded::Excerpt;
use crate::serve::limits::{FRAME_BYTES, MAX_REQUEST_BYTES};
use crate::serve::link::{self, AccountRequest, Publisher, Query, Resend};
use crate::serve::metrics;

const LINK_PATH: &str = "/v1/link";
const JSON_TYPE: &str = "application/json";
const LOG_TYPE: &str = "application/octet-stream";

type App = State<Arc<ServerState>>;
type Seated = Extension<Arc<Seat>>;
type Answer = Result<Response, ErrorAnswer>;
type Parameters<T> = Result<extract::Query<T>, extract::rejection::QueryRejection>;

pub fn router(state: &Arc<ServerState>) -> Router {
    let viewers = middleware::from_fn_with_state(Arc::clone(state), admit_viewer);
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/node", get(node))
        .route("/v1/fleet", get(|app, seat| ask(app, seat, Query::Fleet)))
        .route("/v1/review", get(|app, seat| ask(app, seat, Query::Review)))
        .route("/v1/recent", get(|app, seat| ask(app, seat, Query::Recent)))
        .route("/v1/ping", get(|app, seat| ask(app, seat, Query::Ping)))
        .route("/v1/recording", get(recording))
        .route("/v1/excerpt", get(excerpt))
        .route("/v1/account", get(account))
        .route("/v1/events", get(event_stream))
        .route(LINK_PATH, get(link_stream))
        .route("/metrics", get(scrape))
        .route_layer(viewers)
        .route("/v1/commands", post(command))
        .route("/healthz", get(healthz))
        .fallback(async || {
            let advice = "no such path: try /v1/status, /v1/events, /metrics or /healthz";
            ErrorAnswer(StatusCode::NOT_FOUND, advice.into())
        })
        .layer(middleware::map_request(begin))
        .layer(middleware::map_response(finish))
        .with_state(Arc::clone(state))
}

fn bad_request(why: impl ToString) -> ErrorAnswer {
    ErrorAnswer(StatusCode::BAD_REQUEST, why.to_string())
}

impl IntoResponse for ErrorAnswer {
    fn into_response(self) -> Response {
        let needs_token = self.0 == StatusCode::UNAUTHORIZED;
        let challenge = needs_token.then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        let is_early = self.0 == StatusCode::TOO_MANY_REQUESTS;
        let retry = is_early.then_some([(header::RETRY_AFTER, "1")]);
        (self.0, challenge, retry, Json(json!({ "error": self.1 }))).into_response()
    }
}

async fn begin(Extension(seat): Seated, request: Request) -> Request {
    seat.note_request();
    request
}

fn no_room(state: &ServerState) -> ErrorAnswer {
    state.server.health().shed("http_connections", 1);
    let why = "too many streams are open: raise max_connections, or the limit on open files";
    ErrorAnswer(StatusCode::SERVICE_UNAVAILABLE, why.into())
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

async fn admit_viewer(
    State(state): App,
    Extension(peer): Extension<SocketAddr>,
    request: Request,
    next: Next,
) -> Answer {
    state.admit(request.headers(), Role::Viewer)?;
    let purpose = match request.uri().path() {
        LINK_PATH => Purpose::Link,
        _ => Purpose::Read,
    };
    state.check_rate(peer, purpose)?;
    Ok(next.run(request).await)
}

/// The server may wait for its engine, so it is never called on the runtime's own threads.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> Result<T, ErrorAnswer> {
    let done = tokio::task::spawn_blocking(work).await;
    done.unwrap_or_else(|panic| Err(panic.into()))
        .map_err(|error| ErrorAnswer(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}")))
}

/// Answers with what `make` gives.
async fn answer(
    (State(state), Extension(seat)): (App, Seated),
    content_type: &'static str,
    make: impl FnOnce(&ServerState) -> anyhow::Result<Bytes> + Send + 'static,
) -> Answer {
    let timeout = state.current().answer_timeout;
    let bytes = blocking(move || make(&state)).await?;
    Ok(streamed(seat, timeout, content_type, bytes))
}

async fn ask(app: App, seat: Seated, query: Query) -> Answer {
    let content_type = match query {
        Query::Excerpt(_) => LOG_TYPE,
        _ => JSON_TYPE,
    };
    let make = |state: &ServerState| Ok(link::answer(&*state.server, query)?.into());
    answer((app, seat), content_type, make).await
}

async fn excerpt(app: App, seat: Seated, parameters: Parameters<Excerpt>) -> Answer {
    ask(app, seat, Query::Excerpt(parsed(parameters)?)).await
}

async fn account(app: App, seat: Seated, parameters: Parameters<AccountRequest>) -> Answer {
    ask(app, seat, Query::Account(parsed(parameters)?)).await
}

async fn recording(State(state): App, parameters: Parameters<RecordingPart>) -> Answer {
    let part = parsed(parameters)?;
    let window = part.window().map_err(bad_request)?;
    let open = move || super::recording::body(&state.server, &window, part.bytes);
    let body = blocking(open).await?;
    Ok(([(header::CONTENT_TYPE, LOG_TYPE)], body).into_response())
}

fn parsed<T>(parameters: Parameters<T>) -> Result<T, ErrorAnswer> {
    Ok(parameters.map_err(|why| bad_request(why.body_text()))?.0)
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct StatusParameters {
    brief: bool,
    notable: bool,
    /// One name a line.
    also: String,
}

async fn status(app: App, seat: Seated, parameters: Parameters<StatusParameters>) -> Answer {
    let StatusParameters {
        brief,
        notable,
        also,
    } = parsed(parameters)?;
    if notable {
        let named = also.lines().map(str::parse).collect::<Result<_, _>>();
        let notable = Some(named.map_err(bad_request)?);
        return ask(app, seat, Query::Status { brief, notable }).await;
    }
    let make = move |state: &ServerState| {
        let status = link::status_for(&*state.server, brief, None)?;
        let text = if brief { &state.brief } else { &state.full };
        text.of(&status, || Ok(serde_json::to_vec(&status)?))
    };
    answer((app, seat), JSON_TYPE, make).await
}

#[derive(Deserialize)]
struct NodeParameters {
    name: Name,
    window: Option<Span>,
}

async fn node(app: App, seat: Seated, parameters: Parameters<NodeParameters>) -> Answer {
    let NodeParameters { name, window } = parsed(parameters)?;
    let window = window.unwrap_or(Span::from_secs(60));
    ask(app, seat, Query::Node { name, window }).await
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
    let chunks = events::follow(Arc::clone(&state.server), after.as_deref());
    Ok(stream(&state, headers, "text/event-stream", chunks))
}

#[derive(Deserialize)]
struct LinkParameters {
    from: Option<String>,
    #[serde(default)]
    thin: bool,
    #[serde(default)]
    snapshot: bool,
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
    let LinkParameters {
        from,
        thin,
        snapshot,
    } = parsed(parameters)?;
    let from = from.and_then(|from| from.parse().ok());
    let start = Resend { from, snapshot };
    let mut publisher = Publisher::new(Arc::clone(&state.server), FRAME_BYTES, start);
    if thin {
        publisher.thin()
    } else if let Some(hub) = state.server.as_hub() {
        hub.need_every_opinion();
    }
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
    // nginx would otherwise hold events back until its buffer is full.
    let unbuffered = [("x-accel-buffering", "no")];
    ([(header::CONTENT_TYPE, content_type)], unbuffered, body).into_response()
}

async fn command(
    State(app): App,
    Extension(peer): Extension<SocketAddr>,
    request: Request,
) -> Answer {
    let holder = app.admit(request.headers(), Role::Operator)?;
    app.check_rate(peer, Purpose::Command)?;
    let too_large = "the body is over the limit of 16 KiB";
    let body = timeout(
        CLIENT_TIMEOUT,
        to_bytes(request.into_body(), MAX_REQUEST_BYTES),
    )
    .await
    .map_err(|_| ErrorAnswer(StatusCode::REQUEST_TIMEOUT, "the body took over 10s".into()))?
    .map_err(|_| ErrorAnswer(StatusCode::PAYLOAD_TOO_LARGE, too_large.into()))?;
    let PostedCommand { command, origin } = serde_json::from_slice(&body).map_err(bad_request)?;
    let sender = format!("{} at {peer}", holder.as_deref().unwrap_or("operator"));
    let origin = match origin {
        Some(claimed) => format!("{sender} for {claimed}"),
        None => sender,
    };
    info!("a command from {origin:.200}: {}", json!(command));
    let work = move || link::carry_out(&*app.server, command, &origin);
    let outcome = tokio::task::spawn_blocking(work).await;
    let answer = CommandAnswer::from(outcome.unwrap_or_else(CommandOutcome::unconfirmed));
    Ok((answer.status_code(), Json(answer)).into_response())
}

async fn scrape(app: App, seat: Seated) -> Answer {
    let make = |state: &ServerState| {
        let (server, config) = (&*state.server, &state.current().metrics);
        let status = metrics::status(server, config)?;
        (state.scrape).of(&status, || {
            Ok(metrics::render(server, &status, config).into())
        })
    };
    answer((app, seat), metrics::CONTENT_TYPE, make).await
}

async fn healthz(State(state): App) -> (StatusCode, &'static str) {
    let health = state.server.health();
    if health.is_stuck() {
        (StatusCode::SERVICE_UNAVAILABLE, "stuck\n")
    } else if health.is_blind() {
        (StatusCode::SERVICE_UNAVAILABLE, "blind\n")
    } else {
        (StatusCode::OK, "ok\n")
    }
}
