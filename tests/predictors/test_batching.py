import random

import pytest

from lmedge_predictors.observation import Observation, Timings
from lmedge_predictors.online.speed import NodeSpeed
from tests.builders import features_of, make_tag

TAGS = make_tag("small", gb=1), make_tag("large", gb=9)


def learned(cost, companies):
    speed, source = NodeSpeed(), random.Random(1)
    for others in companies:
        tag = source.choice(TAGS)
        decode_s = 100 * tag.read_gb / 300 * (1 + cost * others) * source.lognormvariate(0, 0.1)
        speed.observe(Observation(features_of("Hi"), tag, Timings(10, 100, decode_s=decode_s), other_streams=others))
    return speed


@pytest.mark.parametrize(("cost", "most"), [(0.02, 30), (0.1, 8), (0.25, 3), (1, 3)])
def test_the_cost_of_a_stream_and_the_pace_alone_are_learned_from_noisy_answers(cost, most):
    source = random.Random(2)
    speed = learned(cost, [source.randint(0, most) for _ in range(60)])
    assert speed.batching.cost == pytest.approx(cost, rel=0.3)
    assert speed.rates(TAGS[0]).decode_tokens_s == pytest.approx(300, rel=0.2)


def test_steady_company_teaches_nothing_and_undoes_nothing():
    assert learned(0.02, [5] * 50).batching.cost == 0.25
    assert learned(0.02, [0, 20] * 10 + [20] * 500).batching.cost == pytest.approx(0.02, abs=0.011)
