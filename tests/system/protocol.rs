//! The gRPC protocol, tested through a client that is generated from `cache.proto`.

use epg_cache_proto::{
    get_response::Result as GetResult, pipeline_request::Request, pipeline_response::Response, *,
};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Streaming};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};

use crate::harness::*;

struct Pipeline {
    requests: mpsc::UnboundedSender<PipelineRequest>,
    responses: Streaming<PipelineResponse>,
}

impl Pipeline {
    async fn open(daemon: &Daemon) -> Self {
        let (requests, queue) = mpsc::unbounded_channel();
        let responses = daemon.stub().await.pipeline(UnboundedReceiverStream::new(queue)).await;
        Self { requests, responses: responses.unwrap().into_inner() }
    }

    fn send(&self, id: u64, request: Request) {
        self.requests.send(PipelineRequest { id, request: Some(request) }).unwrap();
    }

    async fn next(&mut self) -> (u64, Response) {
        let message = tokio::time::timeout(TIMEOUT / 2, self.responses.message()).await;
        let PipelineResponse { id, response } = message.unwrap().unwrap().unwrap();
        (id, response.unwrap())
    }
}

fn get_with_lease(params: &'static str) -> GetRequest {
    GetRequest { lease_ms: 60_000, wait_ms: 60_000, ..wire_get(params) }
}

fn miss(response: GetResponse) -> Miss {
    if let Some(GetResult::Miss(miss)) = response.result { miss } else { panic!("{response:?}") }
}

fn hit(value: &'static str) -> Response {
    Response::Get(GetResponse { result: Some(GetResult::Hit(Hit { value: value.into() })) })
}

#[tokio::test]
async fn requests_take_effect_in_order_but_a_wait_or_a_failure_holds_up_no_other() {
    let daemon = Daemon::start("4M");
    let mut holder = daemon.stub().await;
    let ticket = miss(holder.get(get_with_lease("a")).await.unwrap().into_inner()).ticket;

    let mut pipeline = Pipeline::open(&daemon).await;
    pipeline.send(1, Request::Get(get_with_lease("a")));
    pipeline.send(2, Request::Get(GetRequest::default()));
    pipeline.send(3, Request::Put(wire_put("b", "second")));
    pipeline.send(4, Request::Get(wire_get("b")));
    let failure = Failure { code: Code::InvalidArgument.into(), message: "key is missing".into() };
    assert_eq!(pipeline.next().await, (2, Response::Failure(failure)));
    assert_eq!(pipeline.next().await.0, 3);
    assert_eq!(pipeline.next().await, (4, hit("second")));

    // A client that closes its side of the stream still gets the answer that it is waiting for.
    pipeline.requests = mpsc::unbounded_channel().0;
    holder.put(PutRequest { ticket, ..wire_put("a", "first") }).await.unwrap();
    assert_eq!(pipeline.next().await, (1, hit("first")));
    assert_eq!(pipeline.responses.message().await.unwrap(), None);
}

#[tokio::test]
async fn a_lease_ends_with_its_stream_its_time_or_its_release() {
    let daemon = Daemon::start("4M");
    let (mut stub, mut pipeline) = (daemon.stub().await, Pipeline::open(&daemon).await);
    let mut ask = async |lease_ms, wait_ms| {
        miss(
            stub.get(GetRequest { lease_ms, wait_ms, ..wire_get("a") }).await.unwrap().into_inner(),
        )
    };
    pipeline.send(1, Request::Get(get_with_lease("a")));
    pipeline.next().await;
    assert_eq!(ask(1, 0).await.lease(), Lease::HeldByOther);
    assert_eq!(ask(1, 20).await.lease(), Lease::HeldByOther);
    drop(pipeline);
    assert_eq!(ask(50, 30_000).await.lease(), Lease::Granted);
    let last = ask(60_000, 30_000).await;
    assert_eq!(last.lease(), Lease::Granted);
    let release = ReleaseRequest { key: wire_key("a"), ticket: last.ticket, uncacheable: false };
    daemon.stub().await.release(release).await.unwrap();
    assert_eq!(ask(1, 0).await.lease(), Lease::Granted);
}

#[tokio::test]
async fn a_batch_stays_under_grpcs_usual_limit_by_deferring() {
    let daemon = Daemon::start("32M");
    let mut stub = daemon.stub().await;
    stub.put(wire_put("large", pattern(1_400_000))).await.unwrap();
    stub.put(wire_put("small", "rows")).await.unwrap();
    let keys =
        ["large", "large", "large", "none", "small"].map(|params| wire_key(params).unwrap()).into();
    let results =
        stub.batch_get(BatchGetRequest { keys, lease_ms: 0 }).await.unwrap().into_inner().results;
    let lengths = results.into_iter().map(|response| match response.result.unwrap() {
        GetResult::Hit(hit) => hit.value.len().to_string(),
        GetResult::Miss(_) => "miss".into(),
        GetResult::Deferred(_) => "deferred".into(),
    });
    assert_eq!(lengths.collect::<Vec<_>>(), ["1400000", "1400000", "deferred", "miss", "4"]);
}

#[tokio::test]
async fn health_and_reflection_are_standard() {
    let daemon = Daemon::start_on_tcp("4M");
    for service in ["", SERVICE_NAME] {
        let request = HealthCheckRequest { service: service.into() };
        let health = HealthClient::new(daemon.channel().await).check(request).await.unwrap();
        assert_eq!(health.into_inner().status(), ServingStatus::Serving);
    }
    let questions = [
        MessageRequest::ListServices(String::new()),
        MessageRequest::FileContainingSymbol(SERVICE_NAME.into()),
    ];
    let requests = questions.map(|question| ServerReflectionRequest {
        message_request: Some(question),
        ..Default::default()
    });
    let mut reflection = ServerReflectionClient::new(daemon.channel().await);
    let mut answers =
        reflection.server_reflection_info(tokio_stream::iter(requests)).await.unwrap().into_inner();
    assert!(format!("{:?}", answers.message().await.unwrap()).contains(SERVICE_NAME));
    assert!(format!("{:?}", answers.message().await.unwrap()).contains("FileDescriptorResponse"));
}
