"""The daemon with an ordinary grpcio client, generated from cache.proto."""

import importlib
import queue
import signal
import sys

import grpc
import pytest

from kit import ROOT, TIMEOUT, run


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("generated")
    outputs = [f"--python_out={folder}", f"--grpc_python_out={folder}"]
    run(sys.executable, "-m", "grpc_tools.protoc", f"-I{ROOT}/proto", *outputs, "cache.proto")
    sys.path.append(str(folder))
    return importlib.import_module("cache_pb2"), importlib.import_module("cache_pb2_grpc")


@pytest.mark.parametrize("transport", ["tcp", "unix"])
def test_a_generated_client_works_with_its_default_settings(daemon, generated, transport):
    pb, service = generated
    with grpc.insecure_channel(getattr(daemon, transport)) as channel:
        stub, key = service.CacheStub(channel), pb.Key(page_id=1, func_id=2, params=b"bbc1")
        value = bytes(range(256)) * 4000

        def get():
            return stub.Get(pb.GetRequest(key=key, lease_ms=9000), timeout=TIMEOUT)

        def put(miss):
            return stub.Put(pb.PutRequest(key=key, value=value, ticket=miss.ticket)).outcome

        before = get().miss
        stub.Invalidate(pb.InvalidateRequest(page_ids=[1]))
        assert put(before) == pb.PUT_OUTCOME_OVERTAKEN
        assert put(get().miss) == pb.PUT_OUTCOME_STORED
        assert get().hit.value == value

        requests = [pb.PipelineRequest(id=number, get=pb.GetRequest(key=key)) for number in (1, 2)]
        answers = stub.Pipeline(iter(requests), timeout=TIMEOUT)
        assert {answer.id: answer.get.hit.value for answer in answers} == {1: value, 2: value}
        assert stub.Stats(pb.StatsRequest()).total.hits == 3
        with pytest.raises(grpc.RpcError) as refusal:
            stub.Get(pb.GetRequest(key=pb.Key(params=bytes(20_000))))
        assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_deadlines_that_expire_while_the_daemon_is_frozen_do_not_end_the_connection(
    daemon, generated
):
    pb, service = generated
    with grpc.insecure_channel(daemon.tcp) as channel:
        stub, get, requests = service.CacheStub(channel), pb.GetRequest(key=pb.Key()), queue.Queue()
        answers = stub.Pipeline(iter(requests.get, None), timeout=TIMEOUT)
        requests.put(pb.PipelineRequest(id=1, get=get))
        assert next(answers).id == 1
        daemon.process.child.send_signal(signal.SIGSTOP)
        failures = [
            call.exception() for call in [stub.Get.future(get, timeout=0.3) for _ in range(100)]
        ]
        daemon.process.child.send_signal(signal.SIGCONT)
        assert sum(map(bool, failures)) > 50
        requests.put(pb.PipelineRequest(id=2, get=get))
        requests.put(None)
        assert [answer.id for answer in answers] == [2]
