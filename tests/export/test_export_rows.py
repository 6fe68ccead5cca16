"""The file's rows and hashes are the library's, bit for bit."""

import numpy as np
import pytest
from gymnasium import spaces

onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")

from voql_torch.environments.normalisation import NormalisingEncoder  # noqa: E402
from voql_torch.export import hashing, observations  # noqa: E402
from voql_torch.export.graph import IR_VERSION, OPSET, Graph  # noqa: E402
from voql_torch.spaces.hashing import key_of  # noqa: E402
from voql_torch.spaces.observations import SpaceEncoder, leaves, pick  # noqa: E402


def run(graph, inputs, **outputs):
    for name, value in outputs.items():
        graph.output(name, value, [f"{name}_width"], "")
    opsets = [onnx.helper.make_opsetid("", OPSET)]
    model = onnx.helper.make_model(graph.proto, ir_version=IR_VERSION, opset_imports=opsets)
    return runtime.InferenceSession(model.SerializeToString()).run(None, inputs)


def check_rows(encoder, space):
    space.seed(0)
    graph, seen = Graph(), [space.sample() for _ in range(4)]
    inputs, expected = observations.declare(graph, space, {}), np.array([encoder(one) for one in seen])
    rows = observations.encode(encoder, space, inputs, {})
    given = {inputs[path].name: np.array([pick(one, path) for one in seen]) for path, _ in leaves(space)}
    found, keys = run(graph, given, rows=rows, keys=hashing.key_of(rows, expected.shape[1], encoder.dtype))
    np.testing.assert_array_equal(found, expected)
    assert keys[:, 0].tolist() == list(map(key_of, expected))


@pytest.mark.parametrize(
    "space",
    [
        spaces.Discrete(100_000, start=-5),
        spaces.MultiDiscrete([[3, 256], [257, 1]]),
        spaces.Box(-np.inf, np.inf, (2, 3), np.float64),
        spaces.Box(1e9, 1e9 + 1, (), np.float64),
        spaces.Box(-1, 1, (2,), np.float16),
        spaces.Box(0, 1, (5, 5, 2), bool),
        spaces.Box(0, 255, (210, 160, 3), np.uint8),
        spaces.Box(0, 255, (4, 84, 40), np.uint8),
        spaces.Box(0, 255, (2, 20, 20, 3), np.uint8),
        spaces.Box(-1, 1, (3, 70, 70)),
        spaces.Tuple(
            [spaces.Box(-9, 9, (2,), int), spaces.Dict(a=spaces.MultiBinary(3), b=spaces.Discrete(2))]
        ),
    ],
    ids=str,
)
def test_rows_and_their_hashes(space):
    check_rows(SpaceEncoder(space), space)


def test_normalised_rows():
    space = spaces.Dict(a=spaces.Box(-5, 5, (3,)), b=spaces.Discrete(4))
    moments = {"keys": {"a": {"mean": np.array([0.1, 2, -1]), "var": np.array([0.3, 4, 9])}}}
    statistics = {"observation": [moments], "clip": 1.5, "epsilon": 1e-8}
    check_rows(NormalisingEncoder(SpaceEncoder(space), statistics), space)


def test_the_hash_of_every_kind_of_float():
    powers, most = np.ldexp(np.float32(1), np.arange(-149, 128)), np.finfo(np.float32).max
    sizes = np.concatenate([powers, np.nextafter(powers, 0), np.nextafter(powers, most), [most]])
    rows, graph = np.float32([*sizes, *-sizes])[:, None], Graph()
    keys = hashing.key_of(graph.input("rows", np.float32, [1], ""), 1, np.float32)
    assert run(graph, {"rows": rows}, keys=keys)[0][:, 0].tolist() == [key_of(row + 0) for row in rows]


@pytest.mark.parametrize("size", [0, 1, 2, 5, 8])
def test_finding_a_hash_among_the_keys(size):
    keys, graph = [2**62 + 2 * i for i in range(size)], Graph()
    sought = [-(2**63), *range(2**62 - 1, 2**62 + 2 * size)]
    places = hashing.find(np.array(keys, np.int64), graph.input("keys", np.int64, [1], ""))
    found = run(graph, {"keys": np.array(sought)[:, None]}, places=places)[0][:, 0]
    assert found.tolist() == [keys.index(key) if key in keys else size for key in sought]
