import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctapipe_3dmodel.core.numerics.neural_network import (
    NeuralNetwork,
    PackedNetworks,
    distance_from_training_range,
    evaluate_network,
    has_network,
)

FEATURE_NAMES = ("a", "b", "c", "d")


def random_network(rng, inputs, n_units, n_outputs):
    lower = rng.uniform(-2, 0, len(inputs))
    return NeuralNetwork(
        inputs=inputs,
        lower=lower,
        upper=lower + rng.uniform(0.5, 3, len(inputs)),
        hidden=rng.normal(size=(n_units, 1 + len(inputs))),
        output=rng.normal(size=(n_outputs, 1 + len(inputs) + n_units)),
    )


def pack(*networks):
    packed = PackedNetworks.from_networks(networks, FEATURE_NAMES)
    layouts = packed.layouts.view(np.recarray)
    return packed._replace(layouts=layouts), np.empty(packed.workspace_size)


@given(seed=st.integers(0, 1000), n_units=st.integers(0, 5), n_outputs=st.integers(1, 3))
def test_packed_networks_agree_with_their_numpy_twin(seed, n_units, n_outputs):
    rng = np.random.default_rng(seed)
    network = random_network(rng, ("d", "a", "c"), n_units, n_outputs)
    packed, workspace = pack(random_network(rng, ("b",), 2, 1), None, network)
    values = rng.uniform(-3, 3, len(FEATURE_NAMES))

    first_output = evaluate_network(packed, 2, values, workspace)
    expected = network(dict(zip(FEATURE_NAMES, values[:, None], strict=True)))[:, 0]
    np.testing.assert_allclose(workspace[:n_outputs], expected, atol=1e-5)
    assert first_output == workspace[0]


def test_an_absent_network_returns_zero():
    packed, workspace = pack(None, random_network(np.random.default_rng(0), ("a",), 2, 1))
    assert [has_network(packed, index) for index in (0, 1)] == [False, True]
    assert evaluate_network(packed, 0, np.ones(4), workspace) == 0


def test_an_input_of_nan_gives_nan():
    packed, workspace = pack(random_network(np.random.default_rng(0), ("a",), 2, 1))
    assert np.isnan(evaluate_network(packed, 0, np.full(4, np.nan), workspace))


@pytest.mark.parametrize(("a", "c", "expected"), [(1, 15, 0), (3, 15, 0.5), (-6, 60, 5)])
def test_distance_from_the_training_range_counts_widths_of_that_range(a, c, expected):
    network = random_network(np.random.default_rng(0), ("a", "c"), 1, 1)
    packed, _ = pack(network._replace(lower=np.array([0.0, 10.0]), upper=np.array([2.0, 20.0])))
    values = np.array([a, 1e6, c, 1e6])
    assert distance_from_training_range(packed, 0, values) == pytest.approx(expected)
