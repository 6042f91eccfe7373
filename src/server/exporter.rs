//! The HTTP port, for Prometheus and for health checks.

use std::{convert::Infallible, sync::Arc, time::Duration};

use hyper::{
    Method, Request, Response, StatusCode,
    body::Incoming,
    header::{CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::{
    accept::{FULL, Loops, next_connection},
    lobby::Lobby,
    metrics_page,
};
use crate::engine::{Engine, why_ping_fails};

/// A connection carries one request, and is closed if that takes longer.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn run(listener: TcpListener, engine: Arc<Engine>, loops: Arc<Loops>, lobby: Lobby) {
    loop {
        let (stream, _) = next_connection(|| listener.accept()).await;
        let (engine, loops) = (engine.clone(), loops.clone());
        let serve = |seat| async move {
            let service = service_fn(|request| respond(request, &engine, &loops));
            let served = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            if let Ok(Err(error)) = tokio::time::timeout(REQUEST_TIMEOUT, served).await {
                tracing::debug!("cannot serve metrics: {error}");
            }
            drop(seat);
        };
        lobby.admit(serve).await;
    }
}

/// The query `port=N` makes sure that this is the server meant, among several on one machine.
async fn health(query: Option<&str>, engine: &Engine, loops: &Loops) -> (StatusCode, String) {
    let config = engine.settings.current();
    if let Some(port) = query.and_then(|query| query.strip_prefix("port="))
        && ![config.port, config.tls.port].iter().any(|own| port.parse() == Ok(*own))
    {
        return (StatusCode::NOT_FOUND, "This server has no such client port\n".to_owned());
    }
    // A loop that is stuck would answer no PING, so it holds up this answer too.
    if why_ping_fails(engine).is_none() {
        for event_loop in &loops.clients {
            let _ = event_loop.spawn(async {}).await;
        }
    }
    let is_full = engine.connections.open.len() >= config.max_clients;
    match why_ping_fails(engine).or_else(|| is_full.then(|| FULL.to_owned())) {
        None => (StatusCode::OK, "OK\n".to_owned()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
    }
}

async fn respond(
    request: Request<Incoming>,
    engine: &Engine,
    loops: &Loops,
) -> Result<Response<String>, Infallible> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => {
            (StatusCode::OK, metrics_page::render(engine))
        }
        (&Method::GET | &Method::HEAD, "/health") => {
            health(request.uri().query(), engine, loops).await
        }
        _ => (StatusCode::NOT_FOUND, "Try GET /metrics\n".to_owned()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
    Ok(response)
}
