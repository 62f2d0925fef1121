import pytest

from gateway.service.opcua.source_clock import SourceClock


@pytest.mark.parametrize("skew", [0.0, -3600.0, 1.8e9])
def test_delivery_delays_are_removed_whatever_the_sources_clock_says(skew):
    clock, delays = SourceClock(10.0), [0.01, 0.4, 0.09, 1.3, 0.01, 0.2]
    measured = [clock.measured(k * 2 + skew, k * 2 + delay) for k, delay in enumerate(delays)]
    assert measured == pytest.approx(range(0, 12, 2), abs=0.02)


@pytest.mark.parametrize("step", [3600.0, -3600.0])
def test_a_step_of_the_sources_clock_is_followed_within_the_memory(step):
    clock = SourceClock(2.0)
    measured = [clock.measured(k + step * (k > 2), k) for k in range(8)]
    assert measured[5:] == pytest.approx(range(5, 8), abs=0.01)
    assert all(time <= k + 0.01 for k, time in enumerate(measured))


def test_a_late_tag_stays_late_beside_a_prompt_one():
    clock = SourceClock(2.0)
    for k in range(10):
        assert clock.measured(500 + k, k) == pytest.approx(k)
        assert clock.measured(500 + k - 7, k + 0.1) == pytest.approx(k - 7)
