//! gRPC's standard services: health and reflection.

use std::sync::Arc;

use epg_cache_cache::Upstream;
use epg_cache_feed::Feeds;
use epg_cache_net::Shutdown;
use epg_cache_proto::{DESCRIPTORS, SERVICE_NAME};
use futures_util::stream;
use h2::RecvStream;
use http::{HeaderMap, Request};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tonic::{Code, Status, service::Routes};
use tonic_health::{ServingStatus, server::HealthReporter};
use tower::ServiceExt;

use super::{calls::Calls, error::CallError, frames, outbox::Outbox, reply::Message};

/// A health or reflection request holds just one name.
const MAX_REQUEST_BYTES: usize = 4 << 10;
/// The names that a health check may ask about. The empty name means the server as a whole.
const HEALTH_SERVICE_NAMES: [&str; 2] = ["", SERVICE_NAME];

pub async fn services(feeds: Arc<Feeds>, shutdown: &Shutdown) -> Routes {
    let (mut reporter, health) = tonic_health::server::health_reporter();
    let mut is_healthy = feeds.problem().is_none();
    report_health(&reporter, is_healthy).await;
    let signal = shutdown.signal.clone();
    shutdown.tasks.spawn(async move {
        while signal.run_until_cancelled(feeds.health_changed(is_healthy)).await.is_some() {
            is_healthy = !is_healthy;
            report_health(&reporter, is_healthy).await;
        }
        report_health(&reporter, false).await;
        for service in HEALTH_SERVICE_NAMES {
            // This ends the `Watch` streams, which would otherwise keep their connections open.
            reporter.clear_service_status(service).await;
        }
    });
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let why_valid = "descriptors made by the build";
    let limit = MAX_REQUEST_BYTES;
    Routes::new(health.max_decoding_message_size(limit))
        .add_service(reflection().build_v1().expect(why_valid).max_decoding_message_size(limit))
        .add_service(
            reflection().build_v1alpha().expect(why_valid).max_decoding_message_size(limit),
        )
        .prepare()
}

/// Passes a call to tonic, and its response back, within the connection's budget.
pub async fn call(
    calls: &Calls,
    request: Request<RecvStream>,
    outbox: &Outbox,
) -> Result<(), Status> {
    let next = async |mut body| Some((frames::receive(&mut body).await?.map(Frame::data), body));
    let request = request.map(|body| StreamBody::new(stream::unfold(body, next)));
    let Ok(response) = calls.server.standard_services.clone().oneshot(request).await;
    let (head, mut body) = response.into_parts();
    check_status(&head.headers)?;
    outbox.queue_headers();
    while let Some(frame) = body.frame().await {
        match frame?.into_data() {
            Ok(data) => {
                let reservation =
                    calls.budget.reserve_response(data.len()).await.map_err(CallError::from)?;
                outbox.send(Message(reservation.attach(data), None));
            }
            Err(trailers) => return trailers.trailers_ref().map_or(Ok(()), check_status),
        }
    }
    Ok(())
}

fn check_status(headers: &HeaderMap) -> Result<(), Status> {
    Status::from_header_map(headers).filter(|status| status.code() != Code::Ok).map_or(Ok(()), Err)
}

async fn report_health(reporter: &HealthReporter, is_healthy: bool) {
    let status = if is_healthy { ServingStatus::Serving } else { ServingStatus::NotServing };
    for service in HEALTH_SERVICE_NAMES {
        reporter.set_service_status(service, status).await;
    }
}
