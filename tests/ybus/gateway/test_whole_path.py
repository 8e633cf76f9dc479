import subprocess
import sys
import time

from simulator import MICRO_PMU, Households, Simulation, feeder_definition, ieee_13
from simulator.c37118 import FeederDevices
from ybus.client import Client

SAMPLES = 1500


def test_the_three_phase_feeder_goes_from_frames_to_a_settled_topology(service_url, tmp_path):
    grid = ieee_13(junctions=False)
    definition = feeder_definition(grid, MICRO_PMU, units="si") | {"wait": SAMPLES / 30}
    samples = Simulation(grid, loads=Households(), meters=MICRO_PMU, seed=1, rate=30, start=1.7e9).run(SAMPLES)
    config = tmp_path / "gateway.toml"
    with Client(service_url) as client, FeederDevices(definition, per_stream=5) as devices:
        client.declare("from-frames", definition)
        config.write_text(devices.gateway_config(service_url, "from-frames"))
        command = [sys.executable, "-m", "ybus", "gateway", config]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as gateway:
            try:
                assert devices.wait_for_clients(120)
                devices.publish(samples.t, samples.v * grid.base_volts, samples.i * grid.base_amps)
                frames, deadline = SAMPLES * len(devices.servers), time.monotonic() + 200
                while sum(map(client.counters("from-frames").get, ("received", "backlog"))) < frames:
                    assert time.monotonic() < deadline
                    time.sleep(0.2)
            finally:
                gateway.terminate()
            summary = gateway.communicate()[0]
        topology, admittance = client.topology("from-frames", fresh=True), client.admittance("from-frames", fresh=True)

    assert len(devices.servers) > 1
    assert gateway.returncode == 0
    assert summary == f"received {frames:,} frames; the service acknowledged {frames:,}\ndropped nothing\n"
    assert (topology.status, admittance.samples) == ("settled", SAMPLES)
    states = {(line.from_bus, line.to_bus): line.state for line in topology.lines}
    assert states == {(line.from_bus, line.to_bus): "closed" if line.closed else "open" for line in grid.lines}
    assert grid.relative_error(admittance.matrix) < min(0.05, 3 * topology.expected_error)
