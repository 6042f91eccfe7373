//! The HTTP endpoint that Prometheus scrapes.

use std::{convert::Infallible, sync::Arc, time::Duration};

use hyper::{
    Method, Request, Response, StatusCode,
    body::Incoming,
    header::{CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{net::TcpListener, sync::Semaphore};

use super::{accept::next_connection, metrics_page};
use crate::{command::Engine, keyspace::ShardReport};

const MAX_CONNECTIONS: usize = 64;
/// A connection carries one request, and is closed if that takes longer.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn run(listener: TcpListener, engine: Arc<Engine>) {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let last_reports = Arc::new(Mutex::default());
    while let Ok(permit) = room.clone().acquire_owned().await {
        let (stream, _) = next_connection(|| listener.accept()).await;
        let (engine, last_reports) = (engine.clone(), last_reports.clone());
        tokio::spawn(async move {
            let service = service_fn(|request| respond(request, &engine, &last_reports));
            let served = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            if let Ok(Err(error)) = tokio::time::timeout(REQUEST_TIMEOUT, served).await {
                tracing::debug!("cannot serve metrics: {error}");
            }
            drop(permit);
        });
    }
}

async fn respond(
    request: Request<Incoming>,
    engine: &Engine,
    last_reports: &Mutex<Vec<ShardReport>>,
) -> Result<Response<String>, Infallible> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => {
            (StatusCode::OK, metrics_page::render(engine, last_reports).await)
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
