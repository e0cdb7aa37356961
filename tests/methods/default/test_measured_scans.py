"""The default method on real scans from few views, by the protocol of benchmarks/real_scans.py."""

from pathlib import Path

import pytest

# TV's best weight against the reference, over the largest ray × the pixel size.
CASES = [("quail", 24, 0.2), ("beads", 8, 0.2), ("rods", 11, 0.032), ("walnut", 4, 0.08)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "stride", "weight"), CASES)
def test_it_is_nearer_to_the_reference_than_tuned_tv(name, stride, weight, qct_data, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    from real_scans import sparse_scan

    scan = sparse_scan(name, stride)
    default = scan.distance(scan.image())
    assert default < scan.distance(scan.tv(weight))
    assert scan.distance(scan.image(prior="builtin")) < 1.02 * default
