import pytest

from gateway.opcua.source_clock import SourceClock


@pytest.mark.parametrize("skew", [0.0, -3600.0, 1.8e9])
def test_delivery_delays_are_removed_whatever_the_sources_clock_says(skew):
    clock, delays = SourceClock(2.0), [0.01, 0.4, 0.09, 1.3, 0.01, 0.2]
    measured = [clock.measured(k * 2 + skew, k * 2 + delay) for k, delay in enumerate(delays)]
    assert measured == pytest.approx(range(0, 12, 2), abs=0.02)


@pytest.mark.parametrize("step", [3600.0, -3600.0])
def test_a_step_of_the_sources_clock_is_followed_at_once(step):
    clock = SourceClock(2.0)
    assert [clock.measured(k + step * (k > 2), k) for k in range(6)] == pytest.approx(range(6), abs=0.01)
