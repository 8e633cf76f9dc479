import re
import socket

import pytest

from tests.servers import free_port, ybus


@pytest.mark.long
def test_the_demo_learns_grid_d_reports_its_trip_and_stops_its_service():
    port = free_port()
    result = ybus("demo", "--port", port, "--steps", 75)
    assert result.returncode == 0, result.stderr
    assert f"http://127.0.0.1:{port}/" in result.stderr
    assert float(re.search(r"Error +([\d.]+) % against the true matrix", result.stdout)[1]) < 5
    assert re.search(r"sample 5[123]: line opened: 7 – 10, since sample 51", result.stdout)
    ranges = re.findall(r"Setpoints +bus (?:6|10): ([\d.]+) to ([\d.]+)", result.stdout)
    assert [0.95 <= float(low) < float(high) <= 1.05 for low, high in ranges] == [True, True]
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.1", port)) != 0
